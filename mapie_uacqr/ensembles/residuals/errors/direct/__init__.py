"""The forest on y itself, and the adjacent rows that it reads."""
