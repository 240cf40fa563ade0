"""What the tables can determine, without fitting."""
