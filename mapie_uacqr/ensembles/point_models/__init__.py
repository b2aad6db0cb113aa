"""The point models that a `ResidualEnsemble` blends by default. They read `TableFeatures`."""
