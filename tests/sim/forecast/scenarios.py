"""Scenarios from YAML fragments, and the published tables."""

import csv
from pathlib import Path

import pytest
import yaml

from archops.config import document
from archops.config.forecast import LossScenario
from archops.config.forecast_cost import CostScenario

DATA = Path(__file__).resolve().parents[3].parent / "shared" / "data"
_LOSS = (
    "{horizon: 100000h, collection: {files: 10000, file_size: 50MB}, copies: 3, sector_half_life: 5000000h}"
)
_COST = "{horizon: 25y, collection: {files: 100000, file_size: 25GB}}"


def _text(base, more):
    """The last value of a key counts, and an empty one removes it."""
    values = yaml.load(base, yaml.BaseLoader) | yaml.load(f"{{{more}}}", yaml.BaseLoader)
    return yaml.safe_dump({key: value for key, value in values.items() if value})


def loss_text(more=""):
    return _text(_LOSS, more)


def cost_text(more):
    return _text(_COST, more)


def loss_scenario(more=""):
    return document.parse(loss_text(more), LossScenario, "test")


def cost_scenario(more):
    return document.parse(cost_text(more), CostScenario, "test")


def published(name):
    """The rows of a reference table as test parameters; one skipped parameter if it is absent."""
    if not (DATA / name).exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason=f"../shared/data/{name} is absent"))]
    with (DATA / name).open() as file:
        return [pytest.param(row, id=f"line{n}") for n, row in enumerate(csv.DictReader(file), 2)]


def from_row(row):
    parts = [
        "horizon: {horizon_h}h, collection: {{files: {files}, file_size: {file_mb}MB}}, copies: {copies}",
        "sector_half_life: {sector_half_life_h}h",
    ]
    optional = {
        "audit_every_h": "audit: {{every: {audit_every_h}h, segments: {audit_segments}, sampling: {sampling}}}",
        "glitch_impact": "glitches: {{half_life: {glitch_half_life_h}h, impact: {glitch_impact}, "
        "duration: {glitch_duration_h}h}}",
        "server_half_life_h": "server_half_life: {server_half_life_h}h",
        "shock_span": "shocks: {{half_life: {shock_half_life_h}h, span: {shock_span}, impact: 1.0, duration: 10h}}",
    }
    return loss_scenario(
        ", ".join(parts + [text for key, text in optional.items() if row[key]]).format(**row)
    )
