"""Starting points, whatever the parametrisation."""
