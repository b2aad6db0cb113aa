"""The built-in models for point predictions, whose residuals `ResidualEnsemble` then models.

They take X already encoded as a numeric matrix.
"""
