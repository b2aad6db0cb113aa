"""The pickle format."""
