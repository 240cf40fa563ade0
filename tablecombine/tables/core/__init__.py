"""What a table is: its keys, labels, bands and numbers."""
