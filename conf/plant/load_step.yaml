name: load_step
steam_gain: 1.0
