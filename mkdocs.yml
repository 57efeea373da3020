site_name: dcvframe
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would come from another host
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/sources.py]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Learn: [tutorial.md, step_tests.md, method.md, gallery.md]
  - Describe: [plants.md, inputs.md, time.md, importing.md, modelling.md]
  - Design: [running.md, python.md, choosing.md, decisions.md, solvers.md, estimator.md, uncertainty.md, sensors.md, evidence.md, verification.md, safety.md, tables.md, sweeps.md]
  - Deploy: [policy.md, service.md, deployment.md, connecting.md, commissioning.md, monitoring.md]
  - Extend: [plugins.md, architecture.md]
  - Reference: [config.md, api.md, formats.md, limits.md, results.md, benchmarks.md]
