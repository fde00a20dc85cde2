"""What the engine calls back in Python."""
