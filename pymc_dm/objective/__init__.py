"""The functions that a fit minimises, behind one protocol."""
