"""The bytes of a text file as UTF-8, with one kind of line end."""

import codecs
import re

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import setting

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FENCE = re.compile(rb"```\w* *(?=\n)")  # around a table that was copied from Markdown
# In Western text, accented letters come singly or in pairs, and no symbol stands inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[A-Za-z][¡-©«-¬®-³¶-¹»-¿×÷ƒ†‡ˆ‰‹›˜„‚][a-z]|[ÃÂ][^\x00-\x7f]"
)


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Recode `data`. A guess at the encoding is added to `notes`."""
    if encoding is not None or not data.isascii() or b"\0" in data:
        data = _decode(data, encoding, notes).lstrip("\ufeff").encode()
    data = data.rstrip(b"\x1a\0")
    if b"\0" in data:  # fixed-width exports pad their cells with zero bytes
        data = re.sub(rb'(?<!\0)\0+(?=[,;\t|"\r\n])', b"", data)
    if b"\0" in data:
        raise InputError(
            "The file is not a text table, nor in another format that is read. Save it as CSV "
            f"or, if it is text, name its encoding, as in {setting('encoding', 'utf-16')}."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if fence := _FENCE.match(data):  # its line stays, so that lines keep their numbers
        data = data[fence.end() :].rstrip().removesuffix(b"```")
    return data


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    known = encoding or _marked(data)
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16, cp1252 or shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        start = error.start
    line = data.count(b"\n", 0, start) + 1
    lenient = data.decode(errors="replace")
    faults = lenient.count("\ufffd")
    if known is None and len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * faults:
        raise InputError(
            f"The file is UTF-8, but line {line} has a character in another encoding. Type it "
            "again, and save the file as UTF-8."
        )
    if known is None:
        text = data.decode("cp1252", errors="replace")
        if b"\0" in data:
            return text  # refused as binary by the caller
        if "\ufffd" not in text and not _NOT_WESTERN.search(text):
            word = re.findall(r"\w*\Z", text[max(start - 20, 0) : start])[0]
            word += re.findall(r"^.\w*", text[start : start + 20])[0]
            notes.append(
                f"The file is not UTF-8 and was read as Windows-1252, which gives {word!r} on "
                f"line {line}. If that is misspelt, name the encoding, as in "
                f"{setting('encoding', 'cp1250')}."
            )
            return text
    from charset_normalizer import from_bytes

    guess = from_bytes(data[:1_000_000]).best()
    raise InputError(
        f"Line {line} of the file is not {known or 'UTF-8 or Windows-1252'} text. Save the file "
        "as UTF-8, or name its encoding, which may be "
        f"{setting('encoding', guess.encoding if guess else 'latin-1')}."
    )


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
