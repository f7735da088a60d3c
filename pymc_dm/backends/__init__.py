"""Turns PyTensor graphs into callables."""
