# The defaults. docs/config.md says what each key means.
defaults:
  - _self_
  - plant: null
  - ocp_solver: auto
  - fallback: none
  - dataset: trajectories
  - model: mlp
  - online_solver: grid
  - estimator: auto
  - safety: filter
  - baseline: explicit
  - case: null
  - override hydra/job_logging: none

name: ${oc.select:plant.name,none}
seed: 0
workers: -1
cache: true
report: true
timeout: 600
budget: null
risk: null
robust: false
ranges: null

dask:
  scheduler: null

sensors:
  use: null
  noise: null

window:
  length: 1
  delay: 0
  forecast: 0

refinement:
  rounds: 6
  target_gap: 0.1
  scenarios: null
  tuning: true

evaluation:
  scenarios: 64
  sampling: random
  starts: 4
  confidence: 0.99
  loss_limit: 1.0
  tolerance: 1.0e-6
  stress: true
  mpc: null
  runs: null

tracking:
  enabled: true
  uri: null
  sweep: null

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
        dcvframe verify POLICY_DIR [--runs N]           look hard for a fault; the status tells
        dcvframe sensors my_plant.py [--most N]         which measurements are worth their price
        dcvframe fit my_plant.py DATA                   its constants, from recorded data
        dcvframe identify DATA --inputs .. --outputs .. a model from data alone
        dcvframe monitor POLICY_DIR LOG                 whether a policy is still good in service
        dcvframe export POLICY_DIR [--format FORM]      a policy as c, python, fmu or fmu3
        dcvframe simulate POLICY_DIR                    its plant as a local OPC UA server
        dcvframe connect POLICY_DIR TAGS [--write]      watch or control a plant by OPC UA
        dcvframe export-dataset DATASET_DIR FILE        a dataset as a table
        dcvframe reproduce [--out DIR]                  the paper's tables and figures
        dcvframe cache [clear]                          the cache's size, or empty it
        dcvframe plugins                                what is installed, and from where
        dcvframe new-plugin NAME                        a package to start from
        dcvframe install-acados                         set up acados in the user's cache

      == Groups and their choices ==
      $APP_CONFIG_GROUPS
      == Keys and their values ==
      $CONFIG
      Use --hydra-help for Hydra's own options.
