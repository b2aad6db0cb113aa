"""The default point models of `ResidualEnsemble`, which read the output of `TableFeatures`."""
