"""A collection over time: snapshots, batches of changes, and what was purged."""
