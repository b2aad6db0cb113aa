"""Turn conformity scores into thresholds: plain, weighted, randomized, adaptive or per group."""
