"""A formula on a set of tables."""
