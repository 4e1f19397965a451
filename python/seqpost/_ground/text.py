"""Decodes users' text, and prepares text for display."""

from typing import NamedTuple

from .errors import InputError

# Ends any error that a wrongly guessed encoding could have caused.
ENCODING_ADVICE = "if the text looks garbled, name the file's encoding, as in encoding='cp1252'"
# A table has few letters to judge by, so the guess is limited to encodings that are in wide use and
# differ clearly. With the Central European cp1250 among them, many Western files are taken for it.
_USUAL_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "gb18030", "cp932", "cp949", "big5", "cp1251"),
]


class DecodedText(NamedTuple):
    """A file's text, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(raw: bytes, encoding: str | None = None) -> DecodedText:
    """Decodes the bytes of a user's file in this encoding, or else in the one that chardet finds."""
    if encoding is None:
        import chardet

        # All of the file counts, since its first accent may come in its last row.
        guess = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_USUAL_ENCODINGS)
        encoding = guess["encoding"]
        if encoding is None:
            raise InputError("it is not text in a usual encoding; if it is text, pass encoding=")
    try:
        return DecodedText(raw.decode(encoding).removeprefix("\ufeff"), encoding.lower())
    except UnicodeError as error:
        raise InputError(f"it is not text in {encoding} ({error}); pass its encoding=") from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None


def decode_text(raw: bytes, encoding: str | None = None) -> str:
    """Returns only the text from `decode`."""
    return decode(raw, encoding).text


def printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(number: int, noun: str) -> str:
    """Returns a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
