"""Writes and reads a result. The only user of ArviZ's containers."""
