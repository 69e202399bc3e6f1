"""Runs the application under uvicorn, in the command's own event loop."""

import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import anyio
import uvicorn

from archops.console.api import app
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.operations import change
from archops.core.tasks import task_group

_GRACE = 10
"""Seconds for which requests may finish once the server is to stop."""


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command has them."""
        yield


def _bind(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512
        )
    except OSError as error:
        raise Refused(f"cannot listen on {host}:{port}: {error.strerror}.") from None


async def serve(
    engine: Engine,
    host: str,
    port: int,
    certificate: str | None,
    key: str | None,
    ready: Callable[[int], None],
) -> None:
    """Until it is cancelled. `ready` is told the port."""
    config = uvicorn.Config(
        app.make(engine), log_config=None, access_log=False, lifespan="off", ws="none", http="h11", server_header=False,
        ssl_certfile=certificate, ssl_keyfile=key, ssl_keyfile_password="" if key else None,
        timeout_keep_alive=30, timeout_graceful_shutdown=_GRACE,
    )  # fmt: skip
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise Refused(f"the TLS certificate or key cannot be used: {error.strerror}.") from None

    async def run() -> None:
        with anyio.CancelScope(shield=True):
            await server.serve([listener])
        group.cancel_scope.cancel()

    server = _Server(config)
    with _bind(host, port) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not engine.read_only:
            await change.clear_orphans(engine)
        ready(listener.getsockname()[1])
        async with task_group() as group:
            group.start_soon(run)
            try:
                await anyio.sleep_forever()
            finally:
                server.should_exit = True
