"""Fitting by the joint likelihood of tables that count the same events."""
