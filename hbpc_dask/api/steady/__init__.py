"""Finding where a run comes to rest."""
