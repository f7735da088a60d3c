"""Reads a PyMC model. The only place that knows PyMC's Ops."""
