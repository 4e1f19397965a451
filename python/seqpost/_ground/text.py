"""Users' text: decoding it, and keeping it inert when it is shown."""

import codecs

LEGACY_ENCODINGS = ("cp1252", "gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def decode_text(raw: bytes, encoding: str | None = None) -> str | None:
    """Text in any usual encoding, or None for bytes that are not text."""
    if encoding is not None:
        return raw.decode(encoding)
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:4000]
    if b"\0" in head:  # UTF-16 without a mark has a zero beside each ASCII character.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
            return None
        return raw.decode("utf-16-le" if odd > even else "utf-16-be", errors="replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        import charset_normalizer

        guess = charset_normalizer.from_bytes(
            raw[:100_000], cp_isolation=list(LEGACY_ENCODINGS)
        ).best()
        return raw.decode(guess.encoding if guess else "cp1252", errors="replace")


def counted(number: int, noun: str) -> str:
    """Returns a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
