"""A directory in which files are kept as shared, content-defined chunks. docs/chunked.md has the format."""
