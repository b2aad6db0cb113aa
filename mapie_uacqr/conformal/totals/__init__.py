"""Conformal prediction intervals for the total, that is the sum of y, over each cluster."""
