"""Simulated stores. A file in one holds a few real bytes, and has a nominal size for time and cost."""
