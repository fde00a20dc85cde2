"""The lane grain: each worker runs some levels, and sends blocks straight to its neighbours."""
