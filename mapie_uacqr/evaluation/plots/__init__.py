"""The plots of intervals and of comparisons, and the helpers that they share."""
