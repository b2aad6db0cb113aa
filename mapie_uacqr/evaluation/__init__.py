"""Metrics, side-by-side comparison, and plots."""
