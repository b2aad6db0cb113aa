"""From a table that was read to the numbers that our own models learn from."""
