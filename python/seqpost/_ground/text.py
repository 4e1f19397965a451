"""Decodes users' text, and prepares text for display."""

from typing import NamedTuple

from .errors import InputError

# Ends any error that a wrongly guessed encoding could have caused.
ENCODING_ADVICE = "if the text looks garbled, name the file's encoding, as in encoding='cp1252'"
# A table has few letters to judge by, so the guess is limited to the encodings that are in wide use.
_USUAL_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250"),
]


class DecodedText(NamedTuple):
    """A file's text, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(raw: bytes, encoding: str | None = None) -> DecodedText:
    """Decodes the bytes of a user's file in this encoding, or else in charset-normalizer's guess."""
    if encoding is not None:
        try:
            return DecodedText(raw.decode(encoding).removeprefix("\ufeff"), encoding)
        except UnicodeError as error:
            raise InputError(f"it is not text in encoding={encoding!r}: {error}") from None
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"there is no encoding={encoding!r}; usual ones are 'utf-8' and 'cp1252'"
            ) from None

    import charset_normalizer

    guess = charset_normalizer.from_bytes(
        raw, cp_isolation=_USUAL_ENCODINGS, preemptive_behaviour=False
    ).best()
    if guess is None:
        raise InputError("it is not text in a usual encoding; if it is text, pass its encoding=")
    return DecodedText(str(guess), guess.encoding)


def decode_text(raw: bytes, encoding: str | None = None) -> str:
    """Returns only the text from `decode`."""
    return decode(raw, encoding).text


def printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(number: int, noun: str) -> str:
    """Returns a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
