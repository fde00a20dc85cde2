"""Adding up a run's events in the driver, in constant memory."""
