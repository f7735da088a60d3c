"""Checks on fits of rows that share a latent value."""
