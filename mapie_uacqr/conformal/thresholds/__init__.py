"""From conformity scores to thresholds: exact ranks, randomized, and per group."""
