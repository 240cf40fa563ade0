"""A model as the joint engine takes it: flat cells, published rows, columns and fields."""
