"""Text formats: decoding, splitting, and inferring the columns' types over all files."""
