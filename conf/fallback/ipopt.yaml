defaults:
  - /ocp_solver@_here_: ipopt
