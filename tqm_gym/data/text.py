"""From a path to text, in whichever encoding the file was saved."""

import codecs
import re
from pathlib import Path

from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import MAX_FILE_BYTES

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BINARY_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
}
CONTROL_CHARACTER = re.compile(r"[\x00-\x08]")
PROBE_LENGTH = 4096


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the file's text, each line ended by a line feed, and if its encoding is a guess."""
    raw = _read_bytes(path)
    for signature, kind in BINARY_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"this is {kind}: save the table as CSV")
    text, guessed = _decode(raw, encoding or _marked_encoding(raw))
    if CONTROL_CHARACTER.search(text, 0, PROBE_LENGTH):
        raise InputError("this is not a text file: save the table as CSV, or pass --encoding")
    # Python's csv writer doubles the carriage return on Windows, and DOS tools append Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a"), guessed


def _read_bytes(path: Path) -> bytes:
    too_large = InputError(f"the file is past the limit of {MAX_FILE_BYTES:,} bytes: cut it down")
    try:
        if path.is_dir():
            raise InputError("this is a folder: name a CSV file in it")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)  # A pipe has no size to check beforehand.
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise too_large
    return raw


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and delimiter.
    probe = raw[:PROBE_LENGTH]
    even, odd = probe[::2].count(0), probe[1::2].count(0)
    if 8 * abs(even - odd) > len(probe):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    try:
        return raw.decode(encoding or "utf-8"), False
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown: try utf-8 or cp1252") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"this is not {encoding} text: pass its --encoding") from None
    # Code pages agree on digits, signs and delimiters, so a wrong guess cannot change a number.
    return raw.decode("cp1252", errors="replace"), True
