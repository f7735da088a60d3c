"""From one start to its minimum, for cells, rows, groups, priors and units alike."""
