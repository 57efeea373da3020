name: toy_discontinuous
