# A static map with two samples at each point.
defaults:
  - static_map
  - _self_

scenarios: 250
