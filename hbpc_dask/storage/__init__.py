"""The files that the package writes. None of them holds pickle."""
