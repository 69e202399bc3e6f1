"""The console in a real pseudo-terminal."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import termios

import pyte


class Terminal:
    def __init__(self, command, columns=80, rows=24, **environment):
        self.screen = pyte.Screen(columns, rows)
        self._stream = pyte.ByteStream(self.screen)
        self.received = b""
        self._fd, theirs = pty.openpty()
        fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", rows, columns, 0, 0))
        inherited = {
            k: v for k, v in os.environ.items() if k not in ("COLUMNS", "LINES") and not k.startswith("LC_")
        }
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command], stdin=theirs, stdout=theirs, stderr=theirs,
            env={**inherited, "TERM": "xterm-256color", "LANG": "C.UTF-8", **environment},
        )  # fmt: skip
        os.close(theirs)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.hang_up()

    @property
    def text(self):
        return "\n".join(self.screen.display)

    def wait(self, timeout):
        return bool(select.select([self._fd], [], [], timeout)[0])

    def read(self, timeout):
        """Take what arrives within `timeout` seconds, and say whether anything did."""
        if not self.wait(timeout):
            return False
        self.received += (data := os.read(self._fd, 1 << 16))
        self._stream.feed(data)
        return True

    def expect(self, words):
        while words not in self.text:
            assert self.read(90), f"no {words!r} in:\n{self.text}"

    def type(self, keys, then=None):
        os.write(self._fd, keys.encode())
        if then:
            self.expect(then)

    def hang_up(self):
        """Close the terminal, as a dropped connection does, and give the program's exit code."""
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1
        return self.process.wait()
