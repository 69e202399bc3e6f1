"""One SSH connection, made when it is needed and again when it breaks, with failures in the contract's terms."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import anyio
import asyncssh

from archops.storage import errors
from archops.storage.errors import StoreError, Unreachable
from archops.storage.options import Options, scrubbed

OPTIONS = (
    "identity_file",
    "known_hosts",
    "ssh_config",
    "passphrase_env",
    "passphrase_file",
    "password_env",
    "password_file",
)
_FAST_CIPHERS = "^aes128-gcm@openssh.com,aes256-gcm@openssh.com"
_FLOW: dict[str, Any] = {"window": 8 << 20, "max_pktsize": 128 << 10}
"""The processor's time goes by packets, not by bytes."""
_ABSENT = (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath, asyncssh.SFTPNotADirectory)
_WRITING: tuple[tuple[Any, type[StoreError]], ...] = (
    (asyncssh.SFTPFileAlreadyExists, errors.Taken),
    ((asyncssh.SFTPNoSpaceOnFilesystem, asyncssh.SFTPQuotaExceeded), errors.Full),
    (asyncssh.SFTPWriteProtect, errors.ReadOnly),
)

logging.getLogger("asyncssh").addHandler(logging.NullHandler())
# asyncio prints this for every packet that was under way when a connection broke.
logging.getLogger("asyncio").addFilter(lambda record: record.msg != "socket.send() raised exception.")


class Session:
    def __init__(
        self, host: str, port: int | None, user: str | None, options: Options, timeout: float
    ) -> None:
        self.host, self.timeout, self._options = host, timeout, options
        given = {
            "port": port,
            "username": user,
            "client_keys": options.path("identity_file"),
            "known_hosts": options.path("known_hosts"),
            "config": options.path("ssh_config"),
        }
        self._given: dict[str, Any] = {name: value for name, value in given.items() if value}
        for secret in ("password", "passphrase"):
            options.names_secret(secret)
        self._open: tuple[asyncssh.SSHClientConnection, asyncssh.SFTPClient] | None = None
        self._connecting = anyio.Lock()
        self._failure: Unreachable | None = None

    async def connection(self) -> tuple[asyncssh.SSHClientConnection, asyncssh.SFTPClient]:
        if self._open and not self._open[0].is_closed():
            return self._open
        before = self._failure
        async with self._connecting:
            if (
                self._failure and self._failure is not before
            ):  # one refused login is enough for all who waited
                raise Unreachable(str(self._failure), transient=self._failure.transient)
            if not self._open or self._open[0].is_closed():
                try:
                    self._open = await self._connect()
                except Unreachable as error:
                    self._failure = error
                    raise
            return self._open

    async def sftp(self) -> asyncssh.SFTPClient:
        return (await self.connection())[1]

    def _settings(self) -> dict[str, Any]:
        """What the store gives, over the user's SSH configuration."""
        secrets = {name: self._options.secret(name) for name in ("password", "passphrase")}
        settings = self._given | {name: value for name, value in secrets.items() if value}
        found = asyncssh.SSHClientConnectionOptions(host=self.host, **{"config": (), **settings})
        if found.known_hosts is None:
            raise Unreachable(
                "the SSH configuration turns off the check of host keys; set the store's known_hosts"
            )
        # Named outright, so that no later pass over the configuration can turn the check off.
        files = cast(list[str], found.known_hosts)
        settings.setdefault(
            "known_hosts", [each for each in files if os.path.exists(os.path.expanduser(each))]
        )
        return settings if found.config.get("Ciphers") else settings | {"encryption_algs": _FAST_CIPHERS}

    async def _connect(self) -> tuple[asyncssh.SSHClientConnection, asyncssh.SFTPClient]:
        connection = None
        try:
            with anyio.fail_after(self.timeout):
                settings = await anyio.to_thread.run_sync(self._settings)
                connection = await asyncssh.connect(self.host, agent_forwarding=False, **_FLOW, **settings)
                opened = connection, await connection.start_sftp_client(path_encoding=None)
                connection = None
                return opened
        except asyncssh.HostKeyNotVerifiable:
            raise Unreachable(
                f"the host key of {self.host} is unknown or has changed. Compare it with its administrator's, "
                "and only then enter it in known_hosts"
            ) from None
        except asyncssh.PermissionDenied:
            raise Unreachable(
                f"{self.host} refused the login: permission denied for every key or password"
            ) from None
        except TimeoutError:
            raise Unreachable(f"{self.host} gave no answer within {self.timeout:g} s") from None
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise Unreachable(
                scrubbed(f"cannot connect to {self.host}: {error.filename or ''} {cause}")
            ) from None
        except (asyncssh.Error, ValueError) as error:
            raise Unreachable(scrubbed(f"cannot connect to {self.host}: {error}")) from None
        finally:
            if connection:
                connection.abort()

    def drop(self) -> None:
        if self._open:
            self._open[0].abort()
            self._open = None

    async def close(self) -> None:
        if self._open:
            self._open[0].close()
            with anyio.move_on_after(2), suppress(asyncssh.Error, OSError):
                await self._open[0].wait_closed()
        self.drop()

    @contextmanager
    def asking(self, *, writes: bool = False, removes: bool = False, extra: float = 0) -> Iterator[None]:
        """Around a few requests: a time limit, and the meaning of a failure."""
        used = self._open
        try:
            with anyio.fail_after(self.timeout + extra):
                yield
        except TimeoutError:
            self.drop()
            raise (errors.Hung if removes else Unreachable)(f"no answer within {self.timeout:g} s") from None
        except _ABSENT:
            raise errors.NotFound("there is no such file") from None
        except (asyncssh.Error, OSError) as error:
            lost = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection)
            if not isinstance(error, asyncssh.SFTPError) or isinstance(error, lost):
                if used is self._open:
                    self.drop()
                raise Unreachable(f"the connection to {self.host} broke off", transient=True) from None
            message = f"the server answered: {scrubbed(error.reason)}"
            # OpenSSH says "bad message" for a name that is too long.
            if isinstance(error, asyncssh.SFTPBadMessage | asyncssh.SFTPInvalidFilename):
                raise errors.BadName(message) from None
            kinds = (kind for cause, kind in _WRITING if isinstance(error, cause))
            raise next(kinds, StoreError if writes or removes else errors.Unreadable)(message) from None
