"""Numeric encodings of X and transformations of y, for the models that this package supplies."""
