"""Intervals for the sum of y over each cluster."""
