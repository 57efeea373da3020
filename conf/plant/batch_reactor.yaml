name: batch_reactor
k: [0.03856, 0.05784]  # the unmeasured rate constant: 0.0482 ± 20 %
