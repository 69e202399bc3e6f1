"""Forecasts of loss, cost and undetected faults. docs/forecasts.md describes the models."""
