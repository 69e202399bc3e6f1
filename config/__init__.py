"""YAML schemas and loading."""
