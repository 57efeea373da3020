name: fishing
dwell: 1
