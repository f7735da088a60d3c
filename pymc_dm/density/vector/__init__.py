"""Kernel estimates and partitions of vectors."""
