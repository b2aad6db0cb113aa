"""From conformity scores to cutoffs: exact ranks, randomized, and per group."""
