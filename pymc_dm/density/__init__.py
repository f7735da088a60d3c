"""From data to cells. NumPy, SciPy and pandas only."""
