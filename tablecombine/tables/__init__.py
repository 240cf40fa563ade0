"""Users' files and frames in, tidy checked tables out."""
