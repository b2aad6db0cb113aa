"""Read users' X and y."""
