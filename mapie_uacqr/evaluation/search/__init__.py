"""The search for segments of the test rows in which intervals cover less than they should."""
