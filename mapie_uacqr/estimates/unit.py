"""A length in the units of y, so that nothing needs an absolute epsilon."""


def unit_of(lowest: float, highest: float) -> float:
    """Return a positive length in the units of y, from the range of some values of y."""
    return float(highest - lowest or abs(highest) or 1.0)
