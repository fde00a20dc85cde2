"""Finding whether a Jacobian has a mode that grows faster than a step can follow."""
