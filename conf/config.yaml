defaults:
  - _self_
  - plant: null
  - ocp_solver: auto
  - fallback: none
  - dataset: trajectories
  - model: mlp
  - online_solver: grid
  - safety: filter
  - baseline: explicit
  - case: null
  - override hydra/job_logging: none

name: ${oc.select:plant.name,none}  # of the output folder and the MLflow experiment
seed: 0
workers: -1  # processes for solving and simulating; -1 uses every core
cache: true  # keep solves and training checkpoints, so that a run resumes and none is repeated
report: true  # write report.html and its figures
timeout: 600  # seconds after which a worker's solve of one scenario counts as hanging
ranges: null  # of initial states and disturbances, in place of the plant's, as in {k: [0.03, 0.06]}

dask:
  scheduler: null  # as in tcp://host:8786; its workers then solve and simulate

sensors:
  use: null    # the measurements to keep, as in [x2]; null keeps all
  noise: null  # standard deviations that replace the plant's, as in {x2: 0.002}

window:
  length: 1    # M, the number of measurements that the policy remembers
  delay: 0     # how many steps old a measurement is when it arrives
  forecast: 0  # H, the steps of nominal forecast; 0 is the implicit forecasting form

refinement:
  rounds: 3        # at most; it ends sooner at the target, or when a round gains under a fifth
  target_gap: 0.1  # in percent, on the validation scenarios
  scenarios: 32    # for validation; round n tries the policy on 2n times as many new ones

evaluation:
  scenarios: 64     # test scenarios to draw; infeasible ones are counted and left out
  sampling: random  # random, sobol or grid
  starts: 4         # initial guesses in the search for each global optimum
  confidence: 0.99  # of the bound on the share of scenarios that go well
  loss_limit: 1.0   # in percent; a scenario that loses less than this went well
  tolerance: 1.0e-6  # an excess up to this, in the constraint's own unit, counts as none
  stress: true      # also test with a plant unlike the model, and with more noise
  mpc: false        # also run MPC with nominal disturbances; it solves at every step

tracking:
  enabled: true
  uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder
  sweep: null  # set by `dcvframe -m`, so that each job finds its parent run

hydra:
  job:
    name: dcvframe
    chdir: false
  run:
    dir: outputs/${dcvframe.folder:${name}}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  help:
    template: |
      Design a near-optimal feedback controller for a plant.

        dcvframe case=NAME [group=choice] [key=value]   data, training, evaluation, report
        dcvframe my_plant.py [key=value]                the same for a plant in a file
        dcvframe -m case=NAME seed=0,1,2                one run for each value
        dcvframe evaluate POLICY_DIR [key=value]        test a saved policy on new scenarios
        dcvframe export POLICY_DIR --format c|fmu       a policy as C, or as an FMU
        dcvframe export-dataset DATASET_DIR FILE        a dataset as a table
        dcvframe reproduce [--out DIR]                  the paper's tables and figures
        dcvframe plugins                                what is installed, and from where
        dcvframe new-plugin NAME                        a package to start from
        dcvframe install-acados                         set up acados in the user's cache

      == Groups and their choices ==
      $APP_CONFIG_GROUPS
      == Keys and their values ==
      $CONFIG
      Use --hydra-help for Hydra's own options.
