"""Newton's iteration for a stage equation."""
