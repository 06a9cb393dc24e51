"""Mergeable samples of rows, and calibrating their weights."""
