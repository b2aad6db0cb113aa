"""The arrays that ensembles hand to families."""
