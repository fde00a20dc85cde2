"""What is kept of the steps: recorded states, dense output and events."""
