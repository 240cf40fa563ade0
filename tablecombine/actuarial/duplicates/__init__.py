"""Beard and Perks's allowance for duplicate policies."""
