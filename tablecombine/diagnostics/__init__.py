"""Disagreement between sources, hidden mixes and rival maxima."""
