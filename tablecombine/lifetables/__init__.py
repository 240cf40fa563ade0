"""Life tables and standardised rates."""
