"""Read X and y, split the rows, and describe the target."""
