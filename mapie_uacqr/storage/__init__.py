"""The versioned pickle format of this package's classes."""
