"""Tape behind a file system."""
