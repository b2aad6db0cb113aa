"""The engine: split and cross calibration, and the interval score."""
