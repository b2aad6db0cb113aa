"""Calibration without held-out rows: by folds, or by out-of-bag trees."""
