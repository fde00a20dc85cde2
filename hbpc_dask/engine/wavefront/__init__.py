"""The loop over the steps of one run, with all levels under way at once."""
