"""Stores that are reached through a site's own programs."""
