"""Choosing a penalty by cross-validation, from a factor for each fold."""
