"""Compound distributions: a kernel whose parameter is itself random."""
