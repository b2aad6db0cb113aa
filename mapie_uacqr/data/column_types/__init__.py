"""The kinds of column. Each learns its spelling once, and then reads cell by cell."""
