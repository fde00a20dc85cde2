"""The mass matrix M: its constraints, and arranging a problem's equations so that M's diagonal is 1 or 0."""
