"""Models with several tables: one for each group of each observed variable."""
