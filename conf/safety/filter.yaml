lookahead: null
sigmas: 4.0
rates: null
