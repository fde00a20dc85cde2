"""How long a run will take, and where it should run."""
