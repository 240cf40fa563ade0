"""Starting values, Newton's method, ranks and boundaries."""
