"""CSV. It is rewritten to standard quoting, and then parsed by pyarrow. Start at reader.py."""
