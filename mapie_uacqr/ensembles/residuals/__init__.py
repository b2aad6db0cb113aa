"""Ensembles that add quantiles of held-out residuals to a model's point predictions."""
