"""From the command's PROBLEM argument to a Problem."""
