"""Networks, on skorch. Nothing outside this package imports torch."""
