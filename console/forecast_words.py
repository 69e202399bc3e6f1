"""Forecasts in figures and words, for the command line and the console alike."""

import math
from collections.abc import Sequence


def amount(value: float) -> str:
    """Three significant digits, or all before the point. Nothing above 0 is shown as 0."""
    if 100 <= value < 1e12:
        return f"{value:,.0f}"
    if 0 < value < 1e-290:
        return "<1e-290"
    text = f"{value:.3g}" if value >= 0.001 or not value else f"{value:.1e}"
    return text.replace("e-0", "e-").replace("e+", "e")


def bounded(value: float, low: float, high: float) -> str:
    """With its bounds, unless they would read the same."""
    if not value:
        return amount(high) if high < 1e-290 else f"below {amount(high)}"
    return amount(value) + (f" ({amount(low)} to {amount(high)})" if amount(low) != amount(high) else "")


def log_shares(values: Sequence[float]) -> list[float]:
    """Lengths from 0 to 1 on a logarithmic scale that starts a decade below the least."""
    logs = [math.log10(max(value, 1e-300)) for value in values]
    floor = max(min(logs), max(logs) - 30) - 1
    return [max(each - floor, 0) / (max(logs) - floor) for each in logs]


def shares(values: Sequence[float]) -> list[float]:
    return [value / (max(values) or 1) for value in values]
