"""Inspect, clone, fit and call the user's estimators, from whichever library they come."""
