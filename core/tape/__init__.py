"""Stores whose copies may be offline: planning the reads, recalling, and what proves a delete."""
