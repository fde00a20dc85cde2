"""The package's version."""

__version__ = "0.8.0"
