"""Forests: a member for each tree, from the targets in its leaves."""
