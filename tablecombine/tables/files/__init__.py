"""Files and frames, read into raw cells."""
