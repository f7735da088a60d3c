"""Uncertainty and model scores at an estimate."""
