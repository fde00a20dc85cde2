"""The numpy backend, for any function and any size."""
