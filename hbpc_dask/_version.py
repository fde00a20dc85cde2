"""The package's version."""

__version__ = "0.12.0"
