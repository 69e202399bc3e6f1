"""Hashes files on the far host, so that an audit moves no data.

The command is a constant. Names go to it on standard input, and become arguments that no shell reads.
"""

import hashlib
import re
from collections.abc import Sequence

import asyncssh

from archops.storage.errors import StoreError, Unreachable, Unreadable
from archops.storage.options import scrubbed
from archops.storage.sftp.session import Session

TOOLS = {"sha256": "sha256sum", "sha512": "sha512sum", "blake2b": "b2sum", "sha1": "sha1sum", "md5": "md5sum"}
_COMMAND = (  # with no blocks to copy, dd only drops the file from the cache
    """xargs -0 sh -c 'for f; do dd if="$f" iflag=nocache count=0 2>/dev/null; """
    """%s 2>/dev/null <"$f" || echo failed; done' sh"""
)
_SLOWEST = 5e6
"""Bytes a second that the far disk is given, beyond the store's timeout."""


async def digests(
    session: Session, files: Sequence[tuple[bytes, int]], algorithm: str
) -> list[bytes | StoreError]:
    """For each absolute path and size. Raise `Unreachable` unless there is a proper line for each."""
    connection, _ = await session.connection()
    line_of = re.compile(rb"([0-9a-f]{%d}) [ *]-\n" % (2 * hashlib.new(algorithm).digest_size))
    found: list[bytes | StoreError] = []
    with session.asking():
        try:
            process = await connection.create_process(
                _COMMAND % TOOLS[algorithm], input=b"".join(path + b"\0" for path, _ in files), encoding=None,
                stderr=asyncssh.DEVNULL, request_pty=False,
            )  # fmt: skip
        except BrokenPipeError:
            raise Unreachable("hashing on the far host gave up at once, instead of a digest") from None
        except asyncssh.ChannelOpenError as error:
            raise Unreachable(f"the far host runs no command: {scrubbed(error.reason)}") from None
    try:
        for _, size in files:
            with session.asking(extra=size / _SLOWEST):
                line = await process.stdout.readline()
            if match := line_of.fullmatch(line):
                found.append(bytes.fromhex(match[1].decode()))
            elif line == b"failed\n":
                found.append(Unreadable(f"{TOOLS[algorithm]} could not read it on the far host"))
            else:
                said = scrubbed(line.decode(errors="replace"))[:60] or "nothing"
                raise Unreachable(f"hashing on the far host printed {said} instead of a digest")
        with session.asking():
            if await process.stdout.read(1):
                raise Unreachable("hashing on the far host printed more lines than there are files")
    finally:
        process.close()
    return found
