"""Online calibration: how `update` adapts the intervals to new labelled rows.

- `updating` slides a window over the scores, and runs adaptive conformal inference.
- `tracker` estimates the current location and scale of one group's residuals.
- `delay` finds how late the targets arrive.
- `adjustment` attaches the trackers' shift and scale to an ensemble's estimates.
"""
