"""The kinds of term, and their columns and penalties."""
