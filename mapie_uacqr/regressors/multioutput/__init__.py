"""Intervals for several targets, built on one split conformal regressor per target."""
