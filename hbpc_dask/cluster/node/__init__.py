"""Starting a scheduler and workers on one node, each worker bound to a core."""
