defaults:
  - _self_
  - plant: null
  - ocp_solver: auto
  - dataset: trajectories
  - model: mlp
  - online_solver: grid
  - baseline: explicit
  - case: null
  - override hydra/job_logging: none

name: ${oc.select:plant.name,none}  # of the output folder and the MLflow experiment
seed: 0
workers: -1  # processes for solving and simulating; -1 uses every core

sensors:
  use: null    # the measurements to keep, as in [x2]; null keeps all
  noise: null  # standard deviations that replace the plant's, as in {x2: 0.002}

window:
  length: 1    # M, the number of measurements that the policy remembers
  delay: 0     # how many steps old a measurement is when it arrives
  forecast: 0  # H, the steps of nominal forecast; 0 is the implicit forecasting form

evaluation:
  scenarios: 64     # test scenarios to draw; infeasible ones are counted and left out
  sampling: random  # random, sobol or grid
  starts: 4         # initial guesses in the search for each global optimum

tracking:
  enabled: true
  uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder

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
        dcvframe -m case=NAME seed=0,1,2                one run for each value
        dcvframe reproduce [--out DIR]                  the paper's tables and figures
        dcvframe plugins                                what is installed, and from where

      == Groups and their choices ==
      $APP_CONFIG_GROUPS
      == Keys and their values ==
      $CONFIG
      Use --hydra-help for Hydra's own options.
