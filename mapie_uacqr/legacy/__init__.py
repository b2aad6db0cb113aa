"""Load models that were pickled by earlier releases.

The module `format_N` migrates an object's attributes from format N to format N + 1, and an old
pickle goes through these migrations in turn. `records` and `parts` hold the classes that only old
pickles need, and `paths` makes the import paths of format 1 importable.
"""
