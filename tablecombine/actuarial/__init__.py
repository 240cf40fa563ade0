"""Life tables, heterogeneity, duplicate policies, lapses and mixed cohorts."""
