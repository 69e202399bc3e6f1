"""The terminal console. It reads the catalogue and files requests; a worker does the work."""
