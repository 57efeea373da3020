"""Design time: optimal trajectories, the dataset and the model to be fitted."""
