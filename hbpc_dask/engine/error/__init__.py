"""The error test: what a step's error is made of."""
