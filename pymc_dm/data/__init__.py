"""Checks rows, groups them and counts them."""
