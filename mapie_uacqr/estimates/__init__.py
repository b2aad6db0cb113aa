"""The quantile estimates that ensembles produce and that conformal methods turn into intervals."""
