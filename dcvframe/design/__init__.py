"""From a dataset to a policy that meets its target: training and refinement."""
