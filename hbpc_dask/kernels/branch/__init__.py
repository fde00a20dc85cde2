"""What keeps a step on the branch of the true solution, as rules that the engine and the NumPy kernel share."""
