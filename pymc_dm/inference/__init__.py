"""Uncertainty and checks at a minimum."""
