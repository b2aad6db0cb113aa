"""Quantile regression forests as ensembles: each tree's leaf quantiles form one member."""
