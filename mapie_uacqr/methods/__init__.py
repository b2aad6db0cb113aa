"""Each method's nested intervals, on arrays: from y to a score, and from a threshold to bounds."""
