"""Fit models, and give their baseline quantiles and each member's quantiles."""
