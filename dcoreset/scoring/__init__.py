"""Scoring: a model's predictions for any table, and its loss there."""
