"""From a user's function to its program, derivatives and machine code, and the cache that keeps that."""
