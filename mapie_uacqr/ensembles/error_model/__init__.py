"""The error model: the conditional distribution of y around a point prediction.

It is learned from held-out residuals. Start with `model.py`, which gives the whole formula.
"""
