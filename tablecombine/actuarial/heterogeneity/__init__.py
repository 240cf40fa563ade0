"""Solomon's analysis of heterogeneity."""
