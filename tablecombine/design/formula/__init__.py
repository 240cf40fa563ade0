"""The grammar of formulas."""
