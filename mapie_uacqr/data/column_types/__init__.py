"""Column types: numbers, dates, durations, categories and vectors.

Each type learns a column's format from the training rows, and then parses each cell on its own.
"""
