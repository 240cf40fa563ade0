"""Reproductions of the five source papers, written on the public API."""
