"""The search for subsets of the test rows in which intervals cover less than they should."""
