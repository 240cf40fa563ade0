"""Publishers' own formats, each recognised from its header."""
