"""Against servers that the tests start on 127.0.0.1."""

import asyncio
import contextlib
import subprocess
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.sync import Client
from cryptography.x509.oid import ExtendedKeyUsageOID

import dcvframe as dcv
from dcvframe.connection.session import Session
from dcvframe.connection.tags import PASSWORD, read_tags
from opc_ua import Served, connected, logged, wait_until, write_tags
from support import (
    COMMAND,
    STORED,
    free_port,
    integrator_plant,
    linear_dcv,
    policy_of,
    scenario_from,
)

SECRET = "correct horse: battery"


def opened(policy, tags, *, writes=True):
    async def open_and_close():
        session = Session(policy, read_tags(tags, policy.ports), writes=writes)
        await session.open()
        await session.close()

    asyncio.run(open_and_close())


def test_the_command_keeps_an_old_log_and_writes_the_fallback_value_when_it_is_terminated():
    folder, port = STORED.parent / "trial_1/policy", free_port()
    Path("log.csv").write_text("old")

    @contextlib.contextmanager
    def started(*arguments):
        with subprocess.Popen([COMMAND, *arguments], stdout=subprocess.PIPE, text=True) as process:
            try:
                yield process.stdout.readline()
            finally:
                process.terminate()
        assert process.returncode == 0

    with started("simulate", folder, f"--port={port}", "--period=0.1") as said:
        assert f"is at opc.tcp://127.0.0.1:{port}" in said
        with Path("tags.yaml").open("a") as tags:
            tags.write("fallback: {valve: 0.125}\n")
        with Client(f"opc.tcp://127.0.0.1:{port}") as client:
            client.get_node("ns=2;s=watchdog").write_value(0)
            with started("connect", folder, "tags.yaml", "--write", "--log=log.csv") as said:
                assert said.endswith("log_2.csv\n")
                wait_until(lambda: any(row["writing"] == "1" for row in logged("log_2.csv")))
            assert client.get_node("ns=2;s=u.valve").read_value() == 0.125
    assert Path("log.csv").read_text() == "old"


def test_certificates_and_a_password(monkeypatch, caplog):
    policy = policy_of(plant := integrator_plant(), linear_dcv([1, 0.5]))
    server = Served(plant, policy.window, free_port(), 0.1)
    for name in ("server", "client", "stranger"):
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        files = Path(f"{name}.pem"), Path(f"{name}.der")
        asyncio.run(setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {}))

    class Users:
        def get_user(self, _, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("operator", SECRET) else None

    server.server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.server.load_certificate("server.der")
    server.server.load_private_key("server.pem")
    server.server.aio_obj.iserver.set_user_manager(Users())
    own = {"user": "operator", "certificate": "client.der", "private_key": "client.pem"}
    trusting = own | {"server_certificate": "server.der"}
    Path("secret").write_text(SECRET + "\r\n")
    with server.running([scenario_from(plant, 0.4)]), caplog.at_level("DEBUG"):
        with pytest.raises(dcv.DCVError, match=f"Set {PASSWORD}"):
            opened(policy, write_tags(server, security=trusting))
        monkeypatch.setenv(PASSWORD, SECRET + "!")
        with pytest.raises(dcv.DCVError, match="BadUserAccessDenied") as refusal:
            opened(policy, write_tags(server, security=trusting))
        opened(policy, write_tags(server, security=trusting | {"password_file": "secret"}))
        monkeypatch.setenv(PASSWORD, SECRET)
        for security in ({}, own | {"server_certificate": "stranger.der"}):
            with pytest.raises(dcv.DCVError, match="Cannot connect"):
                opened(policy, write_tags(server, security=security))
        with connected(policy, write_tags(server, security=trusting)):
            wait_until(lambda: len(server.writes) > 6)
    assert SECRET not in caplog.text + str(refusal.value) + Path("log.csv").read_text()
