"""Validate and parse the user's X and y."""
