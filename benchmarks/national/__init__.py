"""A national study of county mortality, from its files to life expectancy."""
