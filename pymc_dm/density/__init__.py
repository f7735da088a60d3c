"""From data to cells. NumPy and pandas only."""
