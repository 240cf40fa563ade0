"""The function that a fit maximises, and its derivatives."""
