"""Analysis and Fit: covariance, estimability, prediction, tests and selection."""
