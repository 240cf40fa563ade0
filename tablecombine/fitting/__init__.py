"""From a model to its estimate and covariance."""
