"""The HTTP API. docs/api.md describes its routes."""
