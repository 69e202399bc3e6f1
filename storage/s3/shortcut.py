"""Repeats for other objects a request that boto3 has made, in a fraction of its processor time.

boto3 finds the endpoint, the region and the credentials. Only plain success is taken from here: any other
answer has the request made again by boto3, which alone says what a failure means.
"""

import threading
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import quote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.httpsession import URLLib3Session
from botocore.utils import get_environ_proxies


class _Route(NamedTuple):
    url: str
    region: str
    session: Any


class _Signer(S3SigV4Auth):  # type: ignore[misc]
    def payload(self, request: Any) -> str:
        """As boto3 is set to: Content-MD5 is signed, and covers the body."""
        return "UNSIGNED-PAYLOAD"


class Shortcut:
    def __init__(self, client: Any, credentials: Any, ca_file: str | None) -> None:
        self._credentials, self._ca, self._config = credentials, ca_file, client.meta.config
        self._route: _Route | None = None
        self._sent = threading.local()
        client.meta.events.register("before-send.s3.GetObject", self._note)

    def _note(self, request: Any, **_: Any) -> None:
        self._sent.request = request

    def learn(self, name: str) -> None:
        """After boto3, in this thread, has got the object `name`."""
        request, tail = self._sent.request, quote(name, safe="/~")
        said = request.headers.get("Authorization", b"").decode().split("/")
        ordinary = said[0].startswith("AWS4-HMAC-SHA256 ") and said[3:4] == ["s3"]
        if self._route is None and ordinary and request.url.endswith("/" + tail):
            config, proxies = self._config, get_environ_proxies(request.url)
            timeouts = config.connect_timeout, config.read_timeout
            session = URLLib3Session(self._ca or True, proxies, timeouts, config.max_pool_connections)
            self._route = _Route(request.url.removesuffix(tail), said[2], session)

    def get(self, name: str) -> dict[str, Any] | None:
        if (response := self._send("GET", name, {})) is None:
            return None
        try:
            return {
                "ContentLength": int(response.headers["Content-Length"]),
                "LastModified": parsedate_to_datetime(response.headers["Last-Modified"]),
                "Metadata": {"mtime": response.headers.get("x-amz-meta-mtime", "")},
                "Body": response.raw,
            }
        except (KeyError, ValueError):
            response.raw.close()
            return None

    def put(self, name: str, data: bytes, md5: str, settings: Mapping[str, Any]) -> bool:
        headers = {f"x-amz-meta-{key}": value for key, value in settings["Metadata"].items()}
        headers |= {"x-amz-storage-class": settings["StorageClass"]} if "StorageClass" in settings else {}
        return (
            self._send("PUT", name, {**headers, "Content-MD5": md5, "If-None-Match": "*"}, data) is not None
        )

    def _send(self, method: str, name: str, headers: Mapping[str, str], body: bytes | None = None) -> Any:
        """The response, if it is a 200 as S3 gives it; else None. The body of a GET is left unread."""
        if (route := self._route) is None:
            return None
        request = AWSRequest(
            method, route.url + quote(name, safe="/~"), headers, body, stream_output=method == "GET"
        )
        _Signer(self._credentials.get_frozen_credentials(), "s3", route.region).add_auth(request)
        response = route.session.send(request.prepare())
        if response.status_code == 200 and "ETag" in response.headers:
            return response
        response.raw.close()
        return None

    def close(self) -> None:
        if self._route:
            self._route.session.close()
