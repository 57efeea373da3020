lookahead: null
sigmas: 3.0
rates: null
