"""Cross-conformal calibration, which needs no held-out rows: by folds or out-of-bag trees."""
