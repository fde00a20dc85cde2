"""The package's version."""

__version__ = "0.9.0"
