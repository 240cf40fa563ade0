"""Jacobians, information matrices and their factorisations."""
