"""Combine count tables that were aggregated differently into one maximum-likelihood model."""
