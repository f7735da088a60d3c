"""From one start to its minimum."""
