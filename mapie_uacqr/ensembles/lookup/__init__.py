"""Look quantiles up in the leaves of a forest."""
