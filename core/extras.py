"""Optional packages: one that is missing gives the command that installs it."""

from importlib import import_module
from types import ModuleType

from archops.core.errors import Refused


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise Refused(
            f"this needs the package {module}. Install it with: pip install 'archops[{extra}]'"
        ) from None
