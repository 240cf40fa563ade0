"""One adapter a peer. None computes standard errors or tests the rank, and none uses tablecombine's code."""

SAME_DEVIANCE = 1e-3  # two fits agree if their deviances differ by no more than this
