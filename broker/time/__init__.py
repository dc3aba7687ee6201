"""A node's clock, how it learns site time, and virtual time."""
