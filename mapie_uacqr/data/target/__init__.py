"""Describe the target y from its observed values: its scale, point masses and limits."""
