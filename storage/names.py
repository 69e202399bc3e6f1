"""Names are bytes. This is the one place that makes them printable, or compares them loosely."""

import unicodedata

_SHORT = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}


def printable(name: bytes | str) -> str:
    """Spell out control characters, invisible characters and bytes that are not UTF-8.

    In a name (bytes) a backslash is doubled, so that two names never print alike. In a
    message (str) it is not, so a message that quotes a printable name passes unchanged.
    """
    text = name if isinstance(name, str) else name.replace(b"\\", b"\\\\").decode("utf-8", "surrogateescape")
    return text if text.isprintable() else "".join(map(_spell, text))


def _spell(char: str) -> str:
    if char.isprintable():
        return char
    code = ord(char)
    if 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code - 0xDC00:02x}"
    if code < 0x80:
        return _SHORT.get(char, f"\\x{code:02x}")
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def fold(name: bytes) -> bytes:
    """Reduce a name to a form shared by all that a case-blind store might take it for."""
    if name.isascii():
        return name.lower()
    text = unicodedata.normalize("NFD", name.decode("utf-8", "surrogateescape")).casefold()
    return unicodedata.normalize("NFD", text).encode("utf-8", "surrogateescape")
