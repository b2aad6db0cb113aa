"""Classes that only stored models of earlier formats still have."""
