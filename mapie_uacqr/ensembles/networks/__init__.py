"""Neural network ensembles, built on skorch. No other subpackage imports torch."""
