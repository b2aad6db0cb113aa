"""Online calibration: how `update` adapts the intervals to new labelled rows.

- `updating` slides a window over the scores, and runs adaptive conformal inference.
- `tracker` estimates the current location and scale of one group's residuals.
- `adjustment` applies the trackers' estimates to the intervals of new rows.
"""
