"""The public conformity score classes, and their use inside MAPIE's own regressors."""
