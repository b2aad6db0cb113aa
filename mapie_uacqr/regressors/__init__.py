"""MAPIE's call shapes, as thin shells over one shared core."""
