"""Ensembles with a separate model per quantile level, fitted once or on bootstrap samples."""
