"""Starts, descent, labels, and the choice between minima."""
