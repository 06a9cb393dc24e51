"""Text formats: decoding, splitting, and settling the columns' types over all files."""
