"""From bytes to text, whatever program saved them."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from qfgp._base.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
ASSUMED = "windows-1252"


def unreadable(path: object, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    return InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.")


def find_encoding(head: bytes, declared: str | None = None, expected: Iterable[str] = ()) -> str:
    """Name the encoding of a file that begins with `head`; `ASSUMED` if nothing shows it.

    A code page is not marked in a file, but the right one spells the `expected` words.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if declared is not None:
        try:
            "".encode(declared)
        except LookupError:
            raise InputError(
                f"--encoding is {declared!r}; expected a name such as utf-8, cp1252 or gbk."
            ) from None
        return declared
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        words = [word.casefold() for word in expected if not word.isascii()]
        for page in _CODE_PAGES if words else ():
            text = head.decode(page, "replace").casefold()
            if all(word in text for word in words):
                return page
        return ASSUMED
    return "utf-8"


def read_text(path: Path) -> str:
    """Read a small file that a person typed, with plain line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
    encoding = find_encoding(data)
    if encoding.startswith(("utf-16", "utf-32")):
        data = data.decode(encoding, "replace").encode()
    lines = []
    for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(), 1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode(ASSUMED, "replace"))
            if not line.lstrip().startswith(b"#"):
                warn(
                    f"{path}, line {number} is not UTF-8, and was read as {ASSUMED}: "
                    f"{lines[-1].strip()!r}. If that is wrong, save the file as UTF-8."
                )
    return "\n".join(lines) + "\n"
