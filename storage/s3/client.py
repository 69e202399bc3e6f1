"""Calls to one bucket through boto3, in threads, with S3's failures in the contract's terms."""

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import anyio
import boto3
import botocore.session
from botocore import exceptions as boto
from botocore.config import Config
from urllib3.exceptions import HTTPError

from archops.storage import errors
from archops.storage.errors import StoreError, Unreachable
from archops.storage.options import Options, scrubbed, url
from archops.storage.s3.shortcut import Shortcut

T = TypeVar("T")

_THREADS = 16
_BY_CODE: dict[str, type[StoreError]] = {
    **dict.fromkeys(("NoSuchKey", "404"), errors.NotFound),  # HEAD has no body, and so no code
    **dict.fromkeys(("InvalidObjectState", "ObjectNotInActiveTierError"), errors.NeedsRecall),
    **dict.fromkeys(
        ("KeyTooLongError", "XMinioInvalidObjectName", "XMinioParentIsObject", "XMinioObjectExistsAsDirectory",
         "ExistingObjectIsDirectory", "ExistingObjectIsFile"), errors.BadName,
    ),
    **dict.fromkeys(
        ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "InsufficientStorage"), errors.Full
    ),
    **dict.fromkeys(
        ("NoSuchBucket", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken",
         "RequestTimeTooSkewed", "AllAccessDisabled", "AuthorizationHeaderMalformed", "PermanentRedirect"),
        Unreachable,
    ),
}  # fmt: skip
_BUSY = (408, 429, 502, 503, 504)
_CONDITIONS = ("IfMatch", "IfNoneMatch")


class Refusal(StoreError):
    """An answer that has no meaning in the contract."""

    code = ""


def _answer(error: Any, operation: str) -> StoreError:
    details, status = (
        error.response.get("Error", {}),
        error.response["ResponseMetadata"].get("HTTPStatusCode", 0),
    )
    code = str(details.get("Code") or status)
    message = scrubbed(f"S3 answered {code}: {details.get('Message') or ''}").rstrip(":. ")
    if code == "404" and operation != "head_object":  # not S3's own word that the key is absent
        return Unreachable(message)
    if kind := _BY_CODE.get(code):
        return kind(message)
    if status == 412:
        return (
            errors.Changed("it changed since it was read")
            if "delete" in operation
            else errors.Taken("it exists")
        )
    if status in _BUSY or code in ("SlowDown", "RequestTimeout"):
        return Unreachable(message, transient=True)
    if status == 507:
        return errors.Full(message)
    if operation == "get_object" and status == 500:
        return errors.Unreadable(message, transient=True)
    refusal = Refusal(message, transient=status == 500 or code in ("ConditionalRequestConflict", "BadDigest"))
    refusal.code = "NotImplemented" if status == 501 else code
    return refusal


class Bucket:
    def __init__(self, name: str, options: Options, timeout: float) -> None:
        self.name, self._timeout = name, timeout
        self._profile, self._region = options.text("profile"), options.text("region")
        self._endpoint, self._ca = options.text("endpoint"), options.path("ca_file")
        if self._endpoint and url("endpoint", self._endpoint, "https://host:port").scheme not in (
            "http",
            "https",
        ):
            raise StoreError("endpoint must look like https://host:port")
        self._client: Any = None
        self._making = threading.Lock()
        self._threads = anyio.CapacityLimiter(_THREADS)
        self._conditional = True
        self.writing = 0
        """Calls that change the bucket and have not returned, even if nobody waits for them any more."""

    def _connect(self) -> Any:
        with self._making:
            if self._client is None:
                config = Config(
                    connect_timeout=min(self._timeout, 60), read_timeout=self._timeout, tcp_keepalive=True,
                    retries={"total_max_attempts": 1}, max_pool_connections=4 * _THREADS, parameter_validation=False,
                    # Each part has its Content-MD5, which every server takes; many refuse the newer checksums.
                    request_checksum_calculation="when_required", response_checksum_validation="when_required",
                    s3={"payload_signing_enabled": False},
                )  # fmt: skip
                settings = botocore.session.get_session()
                session = boto3.session.Session(
                    profile_name=self._profile, region_name=self._region, botocore_session=settings
                )
                if (credentials := session.get_credentials()) is None:
                    raise Unreachable(
                        "no S3 credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or `profile`"
                    )
                ca = (
                    self._ca
                    or settings.get_config_variable("ca_bundle")
                    or os.environ.get("REQUESTS_CA_BUNDLE")
                )
                client = session.client("s3", endpoint_url=self._endpoint, config=config, verify=ca)
                self._client, self._shortcut = client, Shortcut(client, credentials, ca)
            return self._client

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._shortcut.close()

    def fetch(self, name: str) -> Any:
        """Begin to read an object; blocking. Give what `get_object` does, as far as it is needed."""
        self._connect()
        if answer := self._shortcut.get(name):
            return answer
        answer = self.blocking("get_object", Key=name)
        self._shortcut.learn(name)
        return answer

    def put(self, name: str, data: bytes, md5: str, settings: dict[str, Any]) -> None:
        """Write a new object in one request; blocking."""
        self._connect()
        if not (self._conditional and self._shortcut.put(name, data, md5, settings)):
            self.blocking("put_object", Key=name, Body=data, ContentMD5=md5, IfNoneMatch="*", **settings)

    def blocking(self, operation: str, **params: Any) -> Any:
        """Make one request. Conditions are left out for a server that says it has none."""
        if not self._conditional:
            params = {name: value for name, value in params.items() if name not in _CONDITIONS}
        try:
            return getattr(self._connect(), operation)(Bucket=self.name, **params)
        except boto.ClientError as error:
            failure = _answer(error, operation)
        if getattr(failure, "code", "") == "NotImplemented" and params.keys() & set(_CONDITIONS):
            self._conditional = False
            return self.blocking(operation, **params)
        raise failure

    async def thread(self, work: Callable[[], T], *, removes: bool = False, writes: bool = False) -> T:
        def guarded() -> T:
            with self._making:
                self.writing += writes
            try:
                return work()
            except boto.ReadTimeoutError:
                raise (errors.Hung if removes else Unreachable)(
                    f"no answer within {self._timeout:g} s"
                ) from None
            except (boto.HTTPClientError, boto.IncompleteReadError, HTTPError):
                raise Unreachable("the connection to S3 broke off", transient=True) from None
            except boto.ConnectionError as error:
                cause = error.kwargs.get("error") or "no answer"
                raise Unreachable(
                    f"cannot connect to S3: {scrubbed(str(cause).rpartition('] ')[2])}"
                ) from None
            except (boto.BotoCoreError, ValueError, OSError) as error:
                # A header that cannot be sent is quoted whole, with the key or token in it.
                said = "a setting is wrong" if isinstance(error, ValueError) else scrubbed(str(error))
                raise Unreachable(f"S3 cannot be used: {said}") from None
            except StoreError:
                raise
            except Exception as error:  # botocore's parsers raise all sorts for what is not S3's XML
                raise Unreachable(f"the server's answer is not S3 ({type(error).__name__})") from None
            finally:
                with self._making:
                    self.writing -= writes

        return await anyio.to_thread.run_sync(guarded, abandon_on_cancel=True, limiter=self._threads)

    async def call(self, operation: str, **params: Any) -> Any:
        writes = not operation.startswith(("get", "head", "list"))
        return await self.thread(
            lambda: self.blocking(operation, **params), removes=operation == "delete_object", writes=writes
        )
