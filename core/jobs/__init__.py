"""Durable, resumable work: the queue, and the runner that claims, does and records batches."""
