"""Divergences as PyTensor graphs. Nothing here knows of PyMC."""
