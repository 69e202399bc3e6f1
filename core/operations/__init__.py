"""One module for each kind of job. Each has a `request` function and an `Operation`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from archops.core.jobs.operation import Operation


def operation_for(kind: str) -> type["Operation"]:
    found: type[Operation] = getattr(import_module(f"{__name__}.{kind}"), kind.capitalize())
    return found
