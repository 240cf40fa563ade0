"""Renshaw and Haberman's models of lapses."""
