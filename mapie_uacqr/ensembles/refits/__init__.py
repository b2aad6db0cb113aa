"""A model for each quantile, fitted once or on many resamples."""
