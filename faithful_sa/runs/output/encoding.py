"""Printing where the stream's encoding, such as cp1252 or ASCII, lacks some of our symbols."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "faithful_sa.spell_out"
_SPELLINGS = {
    "√": "sqrt ",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "≤": "<=",
    "≥": ">=",
    "∞": "inf",
    "′": "'",
    "‖": "||",
    "…": "...",
}


def spell_out_missing_symbols() -> None:
    """From now on, stdout and stderr write in other letters what they cannot encode."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != _HANDLER:
            stream.reconfigure(errors=_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    symbol, after = error.object[error.start], error.start + 1
    name = unicodedata.name(symbol, "")
    if "\udc80" <= symbol <= "\udcff":  # a byte of a file's name, which must stay as it was
        return symbol.encode("ascii", "surrogateescape"), after
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower(), after
    return _SPELLINGS.get(symbol) or symbol.encode("ascii", "backslashreplace").decode(), after
