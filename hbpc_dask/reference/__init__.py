"""The method in plain NumPy, for any function and any size."""
