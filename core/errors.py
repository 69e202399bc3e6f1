"""Errors that carry their message, their JSON code and their exit code."""

import difflib
from collections.abc import Iterable


class ArchopsError(Exception):
    """The work could not be finished. Nothing is lost, and it is safe to try again."""

    code = "failed"
    exit_code = 3


class Refused(ArchopsError):
    """Usage, configuration or a safety rule forbids the request. Nothing was changed."""

    code = "refused"
    exit_code = 2


class NoArchive(Refused):
    code = "no_archive"


class BadConfig(Refused):
    code = "configuration"


class Absent(Refused):
    """There is no such thing, or none that the caller may know of."""

    code = "not_found"


class Stale(Refused):
    """A file is not as the change expects."""

    code = "stale"


class Clash(Refused):
    """A path cannot be had."""

    code = "clash"

    def __init__(self, message: str, path: bytes | None = None) -> None:
        super().__init__(message)
        self.path = path


class Busy(Refused):
    code = "busy"


class Unavailable(ArchopsError):
    """The stores cannot do it now."""

    code = "unavailable"


class NoRoom(Unavailable):
    code = "no_room"


class CatalogueError(ArchopsError):
    code = "catalogue"


class Passing(ArchopsError):
    """It stopped a job through no fault of the job, which goes back to the queue."""


class CatalogueAway(CatalogueError, Passing):
    """Its server has not answered for longer than a command waits."""


class CatalogueLost(CatalogueError, Passing):
    """The connection broke in a transaction, which may or may not have been committed."""


class StoreUnreachable(ArchopsError):
    code = "unreachable"

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(
            f'store "{name}" is unreachable: {reason}.\n'
            "Nothing was written there, and its copies keep their last verdict.\n"
            f"Is the volume mounted? Check with: archops store test {name}"
        )


class LeaseLost(ArchopsError):
    code = "lease_lost"


def unknown(what: str, name: str, known: Iterable[str]) -> Refused:
    names = sorted(known)
    if near := difflib.get_close_matches(name, names, n=1):
        return Refused(f"there is no {what} {name!r}. Did you mean {near[0]!r}?")
    hint = f"Known: {', '.join(names[:20])}." if names else "There is none yet."
    return Refused(f"there is no {what} {name!r}. {hint}")


def first_cause(error: BaseException) -> BaseException:
    """The error inside the groups that tasks wrap around it."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
