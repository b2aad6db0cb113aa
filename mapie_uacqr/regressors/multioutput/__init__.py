"""Several targets, on top of a split regressor for each."""
