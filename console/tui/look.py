"""Colours, themes, and the fall-back to ASCII."""

import os
import sys
from contextvars import ContextVar
from functools import lru_cache

from rich.cells import cell_len
from rich.segment import Segment
from rich.style import Style
from textual.color import Color
from textual.filter import LineFilter
from textual.theme import Theme

from archops.storage.names import printable

DARK = Theme(
    "archops-dark", primary="#6cb6ff", accent="#d2a8ff", success="#6fdd8b", warning="#f0c062", error="#ff7b72",
    foreground="#d5dce4", background="#11161d", surface="#1a212b", panel="#27364a", dark=True,
    variables={"faint": "#8b98a8", "edge": "#3a4757"},
)  # fmt: skip
LIGHT = Theme(
    "archops-light", primary="#0a5cc2", accent="#7a3fc4", success="#17752f", warning="#8a5a00", error="#c4202b",
    foreground="#1f2630", background="#fbfcfd", surface="#edf1f5", panel="#d3e3f7", dark=False,
    variables={"faint": "#5b6775", "edge": "#b5c0cc"},
)  # fmt: skip

ASCII_ONLY: ContextVar[bool] = ContextVar("ascii_only", default=False)

_PLAIN = {
    "─═╴╶╸╺▔": "-", "│┃║▊▎▕▏": "|", "╭╮╰╯┌┐└┘┏┓┗┛├┤┬┴┼": "+", "█▉▋▌▍▇▆━": "#", "▓▅▄": "=", "▒▃▂": ":",
    "░▁·": ".", "…": "~", "‖": "|", "●◆": "*", "○": "o", "✗": "X", "▲↑": "^", "▼↓": "v", "▶›→": ">", "‹←": "<",
    "▀🔎": " ",
}  # fmt: skip
_TO_ASCII = {ord(glyph): plain for glyphs, plain in _PLAIN.items() for glyph in glyphs}


def terminal_is_ascii() -> bool:
    """Python switches itself to UTF-8 in the C locale, so the variables are asked as well."""
    named = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "C")
    coerced = sys.flags.utf8_mode and not os.environ.get("PYTHONUTF8")
    return bool(coerced) or "utf8" not in named.lower().replace("-", "")


def terminal_is_light() -> bool:
    """By $ARCHOPS_THEME, else by the background that some terminals name in $COLORFGBG."""
    named = os.environ.get("ARCHOPS_THEME")
    return named == "light" if named else os.environ.get("COLORFGBG", "").rpartition(";")[2] in ("7", "15")


def legible(text: str) -> str:
    """Text that the terminal shows as it is meant, whatever it held."""
    text = printable(text)
    if text.isascii() or not ASCII_ONLY.get():
        return text
    return text.translate(_TO_ASCII).encode("ascii", "backslashreplace").decode()


class AsciiFilter(LineFilter):
    """For what Textual draws itself: borders and fields. It keeps every cell in its place."""

    def apply(self, segments: list[Segment], background: Color) -> list[Segment]:
        def flat(text: str) -> str:
            return "".join(c if c.isascii() else _TO_ASCII.get(ord(c), "?") * cell_len(c) for c in text)

        return [s if s.text.isascii() else Segment(flat(s.text), s.style, s.control) for s in segments]


@lru_cache
def styles(dark: bool) -> dict[str, Style]:
    """What a span's style may be."""
    theme = DARK if dark else LIGHT
    return {
        "": Style(),
        "strong": Style(bold=True),
        "dim": Style(color=theme.variables["faint"]),
        "track": Style(color=theme.variables["edge"]),
        "heading": Style(color=theme.variables["faint"], bold=True),
        "good": Style(color=theme.success),
        "warn": Style(color=theme.warning),
        "bad": Style(color=theme.error, bold=True),
        "work": Style(color=theme.primary),
        "key": Style(color=theme.primary, bold=True),
        "mark": Style(color=theme.accent, bold=True),
        "tab": Style(color=theme.primary, bold=True, reverse=True),
        "banner": Style(color=theme.accent, bold=True, reverse=True),
        "cursor": Style(bgcolor=theme.panel, bold=True),
    }
