"""A real SMTP server and a real HTTP server on loopback, which keep what they are sent."""

import email
import email.policy
import json
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

from aiosmtpd.controller import Controller


@contextmanager
def smtp():
    """While `refusing` is set, it answers that it cannot take mail now."""
    box = SimpleNamespace(got=[], refusing=False)

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            if box.refusing:
                return "451 try again later"
            box.got.append(
                (envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default))
            )
            return "250 taken"

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = Controller(Handler(), hostname="127.0.0.1", port=port, server_hostname="localhost")
    server.start()
    box.url = f"mailto://127.0.0.1:{port}?from=archops@example.org&to=ops@example.org"
    try:
        yield box
    finally:
        server.stop()


@contextmanager
def webhook():
    box = SimpleNamespace(got=[], refusing=False)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            box.got += [] if box.refusing else [body]
            self.send_response(503 if box.refusing else 200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        box.url = f"json://127.0.0.1:{server.server_port}/hook"
        try:
            yield box
        finally:
            server.shutdown()
