"""Simulated and scratch archives."""
