"""Ensembles: models that predict baseline quantiles and each ensemble member's quantiles.

The baseline is the quantile estimate of the whole ensemble. The disagreement between the members
measures epistemic uncertainty. `interface` defines what calibration can ask of an ensemble,
`recipe` builds an ensemble around an unfitted estimator, and `prefit` wraps a trained model.
"""
