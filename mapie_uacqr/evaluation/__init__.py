"""Evaluate prediction intervals: metrics, comparisons of methods, coverage audits and plots."""
