"""Processes that run `syscalls` for one store.

The standard pools do not fit: they import the caller's main module again, outlive a
parent that was killed, and cannot drop one process that hangs on a dead mount.
"""

import os
import socket
import struct
import subprocess
import sys
from typing import Any

import anyio

from archops.storage.errors import Hung, StoreError, Unreachable
from archops.storage.local import server

_MOST = 8


class _Process:
    def __init__(self) -> None:
        self.channel, theirs = socket.socketpair()
        with theirs:
            self.child = subprocess.Popen(
                [sys.executable, "-I", "-S", server.__file__, str(theirs.fileno()), str(os.getpid())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                cwd="/",
                process_group=0,  # Ctrl+C is for the parent, which stops at a safe point
            )

    def call(self, request: Any, timeout: float) -> Any:
        # The kernel's timeout keeps the socket blocking, so that one call reads a whole answer.
        limit = struct.pack("ll", int(timeout), int(timeout % 1 * 1e6))
        self.channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
        server.send(self.channel, request)
        while (answer := server.receive(self.channel)) is None:
            pass
        return answer

    def stop(self) -> bool:
        """Kill the process, and say whether it is gone."""
        self.child.kill()
        try:
            self.channel.shutdown(socket.SHUT_RDWR)  # wakes a thread that still waits in `call`
            self.child.wait(2)
        except subprocess.TimeoutExpired:
            return False
        finally:
            self.channel.close()
        return True


class Pool:
    def __init__(self) -> None:
        self._idle: list[_Process] = []
        self._stuck: list[_Process] = []
        self._slots = anyio.Semaphore(_MOST)
        self.threads = anyio.CapacityLimiter(4 * _MOST)
        """This store's own threads: when it hangs, it starves no other."""

    def stuck(self) -> int:
        """How many processes were killed and have not died: they hang inside a system call."""
        self._stuck = [process for process in self._stuck if process.child.poll() is None]
        return len(self._stuck)

    async def call(self, request: Any, timeout: float) -> Any:
        """Run one request. Raise `Unreachable` after `timeout` seconds with no sign of life."""
        if self.stuck() >= _MOST:
            raise Unreachable("earlier operations on it still hang")
        async with self._slots:
            try:
                process = self._idle.pop() if self._idle else _Process()
            except OSError as error:
                raise StoreError(f"cannot start a process: {error.strerror}", transient=True) from None
            try:
                answer = await anyio.to_thread.run_sync(
                    process.call, request, timeout, abandon_on_cancel=True, limiter=self.threads
                )
            except BlockingIOError:
                failure = Unreachable if await self._stop(process) else Hung
                raise failure(f"no answer within {timeout:g} s") from None
            except (EOFError, OSError):
                await self._stop(process)
                raise StoreError("the process that did the work ended early") from None
            except BaseException:
                await self._stop(process)
                raise
            self._idle.append(process)
            return answer

    async def _stop(self, process: _Process) -> bool:
        with anyio.CancelScope(shield=True):
            gone = await anyio.to_thread.run_sync(process.stop, limiter=self.threads)
        if not gone:
            self._stuck.append(process)
        return gone

    def close(self) -> None:
        for process in self._idle:
            process.child.kill()
        while self._idle:
            self._idle.pop().stop()
