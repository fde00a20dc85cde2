"""The threads that share the loops of one block."""
