"""What a store can answer instead of a result. Only `NotFound` says anything about absence."""


class StoreError(Exception):
    """An operation failed. `transient` marks a failure that is worth another try."""

    def __init__(self, message: str, *, transient: bool = False) -> None:
        super().__init__(message)
        self.transient = transient


class Unreachable(StoreError):
    """The store as a whole did not answer, or is not the store it should be."""


class Hung(Unreachable):
    """The operation timed out and could not be stopped: it may still take effect."""


class NotFound(StoreError):
    """The store answered, and holds no file at the key."""


class Unreadable(StoreError):
    """Something is at the key, but its bytes could not be read."""


class NeedsRecall(StoreError):
    """The file is there but offline, on tape or in a cold class. This says nothing about its bytes."""


class Locked(StoreError):
    """The store keeps the file from being deleted or renamed, as under a retention period."""


class Changed(StoreError):
    """The file is not as it was: it changed during a read, or before a delete."""


class Taken(StoreError):
    """Something is at the key already, and was left as it is."""


class BadName(StoreError):
    """The store cannot hold this key."""


class Unsupported(StoreError):
    """The back end has the ability, but this server lacks it."""


class Full(StoreError):
    """The store has no room."""


class ReadOnly(StoreError):
    """The store takes no writes."""


UNMOVED = (Taken, Locked, NeedsRecall)
"""The failures of a rename after which the file is certainly where it was."""
