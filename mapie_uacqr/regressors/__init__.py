"""The public regressors: MAPIE's three interfaces, and a regressor for several targets."""
