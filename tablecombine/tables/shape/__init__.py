"""Raw cells, reshaped to one count a row."""
