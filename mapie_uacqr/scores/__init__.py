"""One nested family of intervals per method: from y to a score, and from a cutoff to bounds."""
