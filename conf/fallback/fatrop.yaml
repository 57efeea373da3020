defaults:
  - /ocp_solver@_here_: fatrop
