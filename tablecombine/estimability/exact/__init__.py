"""Ranks in exact arithmetic."""
