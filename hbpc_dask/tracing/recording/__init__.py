"""Calling a user's function on symbols, so that its arithmetic lands on a tape."""
