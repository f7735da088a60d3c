"""Starts, steps and the loop that drives them."""
