"""Minimises a smooth function of a vector. It knows no statistics."""
