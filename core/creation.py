"""Makes a new archive."""

import os
import tempfile
from pathlib import Path

from archops.config import files
from archops.core.catalogue.database import catalogue_at
from archops.core.errors import Refused
from archops.core.surroundings import Surroundings
from archops.storage.names import printable


async def create(directory: Path, copies: int, catalogue_url: str | None, around: Surroundings) -> None:
    """Make a new archive. archive.yaml comes last, so a half-made archive is none."""
    if not 1 <= copies <= 32:
        raise Refused(f"copies must be from 1 to 32, not {copies}.")
    catalogue = catalogue_at(directory, catalogue_url)
    for existing in (directory / files.ARCHIVE_FILE, catalogue.path):
        if existing and os.path.lexists(existing):
            raise Refused(f"{existing} exists already, and was left alone. Choose another directory with -A.")
    archive_id = around.new_id()
    try:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()  # before a database is filled, which is not undone
            await catalogue.create(archive_id)
        finally:
            await catalogue.close()
        text = files.archive_text(archive_id, printable(directory.name) or "archive", copies, catalogue_url)
        files.write(directory / files.ARCHIVE_FILE, text)
    except BaseException as error:
        if catalogue.path and catalogue.path.is_file():
            catalogue.path.unlink()
        if isinstance(error, OSError):
            raise Refused(
                f"cannot make an archive in {directory}: {error.strerror}. Choose another with -A."
            ) from None
        raise
