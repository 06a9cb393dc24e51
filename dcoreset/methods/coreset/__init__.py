"""The two-pass reduction to a coreset, merging coresets, and solving on one. Start at reduce.py."""
