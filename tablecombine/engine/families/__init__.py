"""The likelihoods, one to a file."""
