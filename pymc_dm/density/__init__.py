"""Turns a table into cells."""
