"""Predictions, tests and intervals from a fit."""
