"""From a file's bytes to its text, whatever editor or spreadsheet saved it."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxepi.errors import InputError, suggestion

FilePath = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has none of these bytes, and its accents one or two at a time. Other code pages differ.
_NOT_WESTERN = re.compile("[\udc81-\udc83\udc8d\udc8f\udc90\udc9d]|(?=[\udc80-\udcff])[^\0-\x7f\udca0]{4}")
_ODD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\0\x1a\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)


@contextmanager
def opened(path: FilePath) -> Iterator[BinaryIO]:
    try:
        if os.path.isdir(path):
            raise InputError("this is a folder, not a file")
        file = open(path, "rb")  # noqa: SIM115
    except FileNotFoundError:
        raise InputError(f"there is no such file.{_hint_for_missing(Path(path))}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    with file:
        yield file


def _hint_for_missing(path: Path) -> str:
    if re.search(r"[\0-\x1f]", str(path)):
        return " Inside double quotes a backslash is an escape: write the path with /."
    try:
        nearest = suggestion(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return f" {nearest}" if nearest.endswith("?") else ""


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a mark or the zeros among the first bytes show it."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 4 * content[:400].count(0) > len(content[:400]):
        return "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    return encoding


def decode(content: bytes) -> str:
    """The text, tidied, with \\n for line ends and without a Markdown fence. Lines keep their numbers."""
    encoding = wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError("this is not text, or it is cut short. Save it again as UTF-8.") from None
        text = _decode_western(content)
    if re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError("this is not a text file. Save it as plain text, in UTF-8.")
    text = tidy(text.replace("\r\n", "\n").replace("\r", "\n"))
    return _FENCE.sub("", text) if "```" in text else text


def _decode_western(content: bytes) -> str:
    """UTF-8 where it is valid and cp1252 elsewhere: a file that two programs edited holds both."""
    text = content.decode("utf-8", "surrogateescape")
    if foreign := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"line {line}: the encoding is neither UTF-8 nor the Western code page (cp1252). "
            "Save the file as UTF-8."
        )
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)


def tidy(text: str) -> str:
    """Make text that looks the same be the same: plain spaces, composed accents, nothing invisible."""
    if text.isascii():
        return text.replace("\0", "").replace("\x1a", "")
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text)))


def quoted(text: object) -> str:
    """Users' text for a message: short, and with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(texts: Iterable[str], word: str = "and", most: int = 6) -> str:
    """Users' texts for a message.

    >>> listing("abc"), listing("abcd", most=2)
    ("'a', 'b' and 'c'", "'a', 'b' and 2 more")
    """
    texts = list(texts)
    shown = [*map(quoted, texts[:most]), *[f"{len(texts) - most:,} more"] * (len(texts) > most)]
    return f" {word} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
