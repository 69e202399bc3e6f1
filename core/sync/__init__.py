"""Two-way sync between a directory and a collection."""
