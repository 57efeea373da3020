site_name: dcvframe
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would come from another host
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Learn: [tutorial.md, method.md, cases.md]
  - Design: [plants.md, running.md, choosing.md, solvers.md, estimator.md, evidence.md, safety.md, tables.md, sweeps.md]
  - Deploy: [policy.md, deployment.md]
  - Extend: [plugins.md, architecture.md]
  - Reference: [config.md, api.md, formats.md, limits.md, results.md, benchmarks.md]
