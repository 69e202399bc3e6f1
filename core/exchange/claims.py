"""What a manifest claims of one file, and the names that tools have for digests."""

import base64
import binascii
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

HEX_LENGTHS = {
    "md5": 32, "sha1": 40, "sha224": 56, "sha256": 64, "sha384": 96, "sha512": 128, "blake2b": 128, "blake2s": 64,
}  # fmt: skip
ALGORITHMS = tuple(HEX_LENGTHS)
KNOWN = "archops reads MD5, SHA-1, SHA-2 and BLAKE2"
_SPELLINGS = {
    **{name: name for name in ALGORITHMS},
    **{f"sha2{bits}": f"sha{bits}" for bits in (224, 256, 384, 512)},
    **dict.fromkeys(("blake2b512", "blake2", "b2"), "blake2b"),
    "blake2s256": "blake2s",
}
_BY_LENGTH = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512 blake2b"}
_HEX = re.compile(rb"(?:[0-9a-fA-F]{2})+")


class Claim(NamedTuple):
    line: int
    path: bytes
    algorithms: str
    """One name; or with spaces between, those that fit where the manifest does not say. Empty for no digest."""
    digest: bytes

    def met_by(self, digests: Mapping[str, bytes]) -> str | None:
        """The algorithm by which these digests of some bytes bear the claim out."""
        return next((name for name in self.algorithms.split() if digests.get(name) == self.digest), None)


def algorithms_of(claims: Sequence[Claim]) -> list[str]:
    return list(dict.fromkeys(name for claim in claims for name in claim.algorithms.split()))


def contradiction(claims: Sequence[Claim], digests: Mapping[str, bytes]) -> str | None:
    for claim in claims:
        if claim.algorithms and not claim.met_by(digests):
            name = claim.algorithms.split()[0]
            said = f"line {claim.line:,} of the manifest has {claim.digest.hex()}"
            return f"its {name} is {digests[name].hex()}, but {said}"
    return None


def algorithm_named(word: str) -> str | None:
    """From `SHA-256`, `SHA2-256`, `sha256sum` and the like."""
    return _SPELLINGS.get(re.sub(r"[^a-z0-9]|sums?$", "", word.lower()))


def parse_digest(text: bytes, algorithm: str | None = None, hint: str | None = None) -> tuple[str, bytes]:
    """Give the algorithms and the digest of hexadecimal, `sha2:` and Base64, or `md5:` and the like.

    Raise `ValueError` with the complaint. A `hint` only decides between algorithms of one length.
    """
    if not _HEX.fullmatch(text):
        label, colon, rest = text.partition(b":")
        if label.lower() == b"sha2":
            try:
                text, algorithm = base64.b64decode(rest, validate=True).hex().encode(), "sha256"
            except binascii.Error:
                text = b""
        elif colon and (named := algorithm_named(label.decode("latin-1"))):
            text, algorithm = rest, named
        if not _HEX.fullmatch(text):
            number = re.fullmatch(rb"[\d.,]+[eE]\+\d+", text)
            raise ValueError(
                "is a digest that a spreadsheet took for a number" if number else "is not a digest"
            )
    if algorithm and len(text) != HEX_LENGTHS[algorithm]:
        raise ValueError(f"has {len(text)} digits, and {algorithm} has {HEX_LENGTHS[algorithm]}")
    fitting = hint if hint and HEX_LENGTHS[hint] == len(text) else _BY_LENGTH.get(len(text))
    if not (algorithm := algorithm or fitting):
        raise ValueError(f"has {len(text)} digits, which fits no digest; {KNOWN}")
    return algorithm, binascii.unhexlify(text)
