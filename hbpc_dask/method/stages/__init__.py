"""What the engine and the reference share: what a kernel does, why it fails, and which roots and modes count."""
