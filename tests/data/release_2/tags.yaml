endpoint: opc.tcp://127.0.0.1:4840
measurements: {level: "ns=2;s=LI101", target: "ns=2;s=LI101.SP"}
inputs: {feed: "ns=2;s=FV102.OUT"}
applied: {feed: "ns=2;s=FV102.POS"}
previews: {target: "ns=2;s=LI101.PLAN"}
auto: "ns=2;s=APC.ON"
heartbeat: "ns=2;s=APC.BEAT"
batch: "ns=2;s=BATCH"
period: 0.5
max_age: {level: 4.0, target: null}
max_lost: 3
ramp: 0
security:
  user: apc
  password_file: password.txt
  certificate: client.der
  private_key: client.pem
  server_certificate: server.der
  policy: Aes256Sha256RsaPss
  mode: Sign
