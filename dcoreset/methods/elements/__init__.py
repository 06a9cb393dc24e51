"""Core-elements and its median-of-means form. Start at estimate.py."""
