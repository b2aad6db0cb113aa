"""Online calibration: how `update` adapts the intervals to new labelled rows.

This package builds on split calibration, which does not depend on it. It shifts and rescales the
ensemble's estimates, from which intervals, quantiles and CDF values then follow as usual. The
estimates of cluster totals are adjusted in the same way, by the totals' own residuals.

- `calibration` and `totals` extend the split calibrations of rows and of cluster totals.
- `updating` slides a window over the scores, and runs adaptive conformal inference.
- `normal_scores` keeps the scores that calibrate quantiles in step with the adjustment.
- `tracker` estimates the current location and scale of one group's residuals.
- `delay` finds how late the targets arrive.
- `adjustment` attaches the trackers' shift and scale to an ensemble's estimates.
"""
