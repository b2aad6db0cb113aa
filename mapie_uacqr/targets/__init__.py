"""What the targets show of themselves: their scale, their piles and their limits."""
