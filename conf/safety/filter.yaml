lookahead: null  # steps to predict; null takes 1, or 16 if the inputs reach a constraint late
sigmas: 3.0      # the back-off from each limit, in standard deviations of the noise
rates: null      # the largest change of an input in one step, as in {feed: 0.5}
