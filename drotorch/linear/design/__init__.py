"""The design matrix, the samples' weights, and the map from a model to its outputs."""
