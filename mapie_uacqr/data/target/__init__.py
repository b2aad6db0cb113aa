"""What the targets show of themselves: their scale, their point masses and their limits."""
