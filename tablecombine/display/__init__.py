"""Text and HTML, with no knowledge of what they show."""
