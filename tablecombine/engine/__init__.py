"""Arrays only: margins, likelihoods, the Newton loop, rank tests, and where slabs run."""
