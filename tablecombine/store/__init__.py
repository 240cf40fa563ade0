"""Saved fits, checkpoints and output files."""
