"""Dimensions, bands, groupings and the cell index; a source's rows and the cells' weights."""
