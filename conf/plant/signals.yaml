name: signals
measurements: null  # as in [level, flow]
inputs: null        # each with its bounds, as in {valve: [0, 100]}
units: null         # as in {level: m}
dt: 1.0             # the time from one row to the next
time_unit: ""
steps: null         # the length of a run, if the right input depends on the time
