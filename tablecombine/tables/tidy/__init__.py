"""Totals, overlaps, unknown levels and spellings."""
