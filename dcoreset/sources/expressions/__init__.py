"""The small language of `--where` and of derived columns. See docs/expressions.md."""
