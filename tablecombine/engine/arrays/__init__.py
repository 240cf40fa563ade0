"""Arrays on named axes, and their margins."""
