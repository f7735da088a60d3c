"""What builds on a result."""
