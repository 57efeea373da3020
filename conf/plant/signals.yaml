name: signals
measurements: null
inputs: null
units: null
dt: 1.0
time_unit: ""
steps: null
