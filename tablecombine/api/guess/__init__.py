"""Guess an analysis from its tables, for `init` and for a fit with no formula."""
