"""Kernel estimates and partitions of numbers."""
