"""The table that nobody published: counts that add up to every published row, with their errors."""
