"""The archive's own tokens: signed, so that none can be made up, and listed, so that each can be revoked."""

import os
import secrets
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import or_

from archops.config.schema import check_name
from archops.core import extras
from archops.core.catalogue import serving as s
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Absent, ArchopsError, Refused
from archops.core.jobs.queue import WORKER
from archops.core.serving.access import Caller

KEY_FILE = "token.key"
ALGORITHM = "HS256"
_t = s.token.c


class Unauthorised(Refused):
    code = "unauthorised"


@dataclass(frozen=True)
class Token:
    id: str
    name: str
    role: str
    created_at: float
    expires_at: float
    revoked_at: float | None


def _make_key(path: Path) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(secrets.token_hex(32))
        file.flush()
        os.fsync(file.fileno())
    with suppress(FileExistsError):
        os.link(draft, path)
    draft.unlink()


def _key(engine: Engine) -> bytes:
    """Raise `FileNotFoundError` before the first token."""
    if len(key := (engine.directory / KEY_FILE).read_bytes().strip()) < 32:
        raise ArchopsError(f"{KEY_FILE} is damaged. Remove it, and create new tokens.")
    return key


async def create(engine: Engine, name: str, role: str, seconds: float) -> tuple[str, Token]:
    """Give the token's text, which is kept nowhere."""
    jwt = extras.require("jwt", "server")
    engine.must_be_writable()
    try:
        name = check_name(name)
    except ValueError as error:
        raise Refused(f"{error}.") from None
    if name == WORKER or not 0 < seconds < 1e10:
        raise Refused(
            f'"{WORKER}" is the name of the archive\'s own work.'
            if name == WORKER
            else "a token lasts from 1s to 300y."
        )
    if not (engine.directory / KEY_FILE).exists():
        _make_key(engine.directory / KEY_FILE)
    made = Token(engine.around.new_id()[:16], name, role, now := engine.clock.now(), now + seconds, None)
    claims = {"jti": made.id, "sub": name, "aud": engine.config.archive.id, "exp": int(made.expires_at) + 1}
    text: str = jwt.encode(claims, _key(engine), ALGORITHM)

    def enter(tx: Tx) -> None:
        tx.run(s.token.insert().values(vars(made)))
        tx.event("token", f"token {made.id} created for {name}, as {role}")

    await engine.write(enter)
    return text, made


def listed(tx: Tx) -> list[Token]:
    return [Token(*row) for row in tx.rows(s.token.select().order_by(_t.name, _t.created_at))]


def revoke(tx: Tx, which: str) -> list[str]:
    """One token by its id, or all of a name."""
    change = s.token.update().where(or_(_t.id == which, _t.name == which), _t.revoked_at.is_(None))
    if not (rows := tx.rows(change.values(revoked_at=tx.now).returning(_t.id, _t.name))):
        raise Absent(f"no token in force has the id or name {which!r}. See them with: archops token list")
    for row in rows:
        tx.event("token", f"token {row.id} of {row.name} revoked")
    return [row.id for row in rows]


async def bearer(engine: Engine, text: str) -> Caller:
    """Raise `Unauthorised`."""
    jwt = extras.require("jwt", "server")
    try:
        needed = {"require": ["jti", "exp"], "verify_exp": False}  # the row says when, by the engine's clock
        claims = jwt.decode(text, _key(engine), [ALGORITHM], needed, audience=engine.config.archive.id)
    except (jwt.PyJWTError, FileNotFoundError):
        raise Unauthorised("this is not one of this archive's tokens.") from None
    row = await engine.read(lambda tx: tx.row(s.token.select().where(_t.id == claims["jti"])))
    if row is None or row.revoked_at is not None:
        raise Unauthorised("the token was revoked.")
    if row.expires_at <= engine.clock.now():
        raise Unauthorised("the token has expired.")
    return Caller(row.name, row.role == "admin")
