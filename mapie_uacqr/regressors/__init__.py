"""MAPIE's three call shapes, as thin shells over the engine."""
