"""Events and resets in Python, for every route. engine/events/ says the same for a small system's compiled loops."""
