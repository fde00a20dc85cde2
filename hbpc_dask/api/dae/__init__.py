"""Getting a differential-algebraic problem ready: its index, its consistent start, and what is wrong with it."""
