"""The package's version."""

__version__ = "0.10.0"
