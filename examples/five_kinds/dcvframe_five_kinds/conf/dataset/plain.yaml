name: plain
scenarios: 12
