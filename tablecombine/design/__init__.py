"""Formulas, contrasts, polynomials and splines."""
