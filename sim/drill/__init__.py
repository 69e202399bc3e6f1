"""Drills: the production engine on simulated stores and a virtual clock. docs/code.md has the map."""
