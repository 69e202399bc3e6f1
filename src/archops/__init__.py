"""A terminal console and engine for running a digital archive."""

__version__ = "0.1.0"
