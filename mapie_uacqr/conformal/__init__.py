"""Split and cross-conformal calibration: from conformity scores to thresholds and intervals."""
