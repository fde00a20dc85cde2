"""The runners of the compiled loop: for all levels, for a lane among others, and for lanes on threads."""
