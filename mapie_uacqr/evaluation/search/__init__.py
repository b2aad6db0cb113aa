"""The search for segments of the rows that are covered badly."""
