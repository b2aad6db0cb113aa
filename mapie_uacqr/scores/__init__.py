"""The public score classes, and their use inside MAPIE's own regressors."""
