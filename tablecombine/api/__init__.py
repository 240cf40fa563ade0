"""What users call: `Analysis`, `Fit` and analysis files."""
