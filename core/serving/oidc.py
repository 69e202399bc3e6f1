"""Tokens from an institution's OpenID Connect provider."""

import json
import time
from typing import Any
from urllib.request import urlopen

import anyio
import jwt

from archops.config.schema import OpenID
from archops.core.errors import Unavailable
from archops.core.serving.access import Caller
from archops.core.serving.tokens import Unauthorised

PREFIX = "oidc:"
"""Before a provider's user's name, which so can never be that of a token."""
_SIGNED = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
_FRESH, _REST = 600, 10
"""Seconds for which the keys are kept; and between two fetches, however many unknown keys are named."""


def _fetch(url: str) -> Any:
    with urlopen(url, timeout=10) as answer:
        return json.loads(answer.read(1 << 20))


class Provider:
    def __init__(self, settings: OpenID) -> None:
        self.settings = settings
        self._keys: list[jwt.PyJWK] | None = None
        self._asked_at = float("-inf")
        self._lock = anyio.Lock()

    def _load(self) -> list[jwt.PyJWK] | None:
        try:
            about = self.settings.issuer.rstrip("/") + "/.well-known/openid-configuration"
            url = (
                self.settings.keys
                or OpenID.model_validate(
                    {**self.settings.model_dump(), "keys": _fetch(about)["jwks_uri"]}
                ).keys
            )
            return jwt.PyJWKSet.from_dict(_fetch(url or "")).keys
        except (OSError, ValueError, KeyError, TypeError, AttributeError, jwt.PyJWTError):
            return None

    async def _candidates(self, key_id: object) -> list[jwt.PyJWK]:
        def named() -> list[jwt.PyJWK]:
            return [key for key in self._keys or () if key_id in (None, key.key_id) and key.key_type != "oct"]

        async with self._lock:
            if time.monotonic() > self._asked_at + (_FRESH if named() else _REST):
                self._keys, self._asked_at = await anyio.to_thread.run_sync(self._load), time.monotonic()
        if self._keys is None:
            raise Unavailable("the sign-in provider's keys cannot be fetched.")
        return named()

    async def bearer(self, text: str) -> Caller:
        """Raise `Unauthorised`."""
        settings, why = self.settings, "it is not signed with a key of the provider"
        for key in await self._candidates(jwt.get_unverified_header(text).get("kid")):
            try:
                claims = jwt.decode(
                    text, key.key, _SIGNED, {"require": ["exp", settings.claim]},
                    audience=settings.audience, issuer=settings.issuer, leeway=10,
                )  # fmt: skip
            except (jwt.PyJWTError, TypeError) as error:
                why = str(error) if isinstance(error, jwt.PyJWTError) else why
                continue
            name = claims[settings.claim]
            unproven = settings.claim == "email" and claims.get("email_verified") is not True
            if isinstance(name, str) and name.isprintable() and 0 < len(name) <= 250 and not unproven:
                return Caller(PREFIX + name, name in settings.admins)
            why = f'its "{settings.claim}" is no verified name'
        raise Unauthorised(f"the token was refused: {why}.")
