"""What the HTTP API asks of the archive: who may do what, verified reads, uploads and hosting for peers."""
