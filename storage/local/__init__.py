"""The back end for directories."""
