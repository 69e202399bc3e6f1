"""Optional packages: one that is missing gives the command that installs it."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from archops.core.errors import Refused


def _missing(module: str, extra: str) -> Refused:
    return Refused(f"this needs the package {module}. Install it with: pip install 'archops[{extra}]'")


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise _missing(module, extra) from None


def must_have(module: str, extra: str) -> None:
    """Without the time that importing it takes."""
    if find_spec(module) is None:
        raise _missing(module, extra)
