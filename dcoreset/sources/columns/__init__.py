"""Arrow columns: their kinds, their fields, and their values as numbers or levels."""
