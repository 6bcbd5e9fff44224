"""The one place that opens users' files and decodes their text."""

import codecs
import re
from pathlib import Path

from hpcnrg.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = [(mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)]
_MARKS += [(mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)]
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SNIFF = 4096  # bytes
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")  # all but white space and a terminal's colour codes
_ASCII_TEXT = re.compile(r"[\t\n\r -~]")


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """The file's text with "\\n" line ends. `what` starts every message, for example "bath.file".

    A byte of a legacy code page becomes U+FFFD, since the page cannot be known. That is harmless in a
    comment, and can never be mistaken for a digit, a sign or a key.
    """
    return decode_text(read_bytes(path, what, max_bytes), f"{what}: {shown(path)}")


def shown(path: Path) -> str:
    """A path, quoted for a message of one line."""
    return f"'{path}'" if str(path).isprintable() else repr(str(path))


def read_bytes(path: Path, what: str, max_bytes: int) -> bytes:
    """The file's content. No more than the limit is ever read, even from a pipe or a device."""
    where = f"{what}: {shown(path)}"
    try:
        if path.is_dir():
            raise IsADirectoryError
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{where} does not exist; check the name and the folder") from None
    except IsADirectoryError:
        raise InputError(f"{where} is a directory; name a file in it") from None
    except OSError as error:
        raise InputError(f"{where} cannot be read ({error.strerror}); check the path and its permissions") from None
    except ValueError:
        raise InputError(f"{where} is not a valid file name; remove its special characters") from None
    if len(data) > max_bytes:
        limit = f"{max_bytes / 2**20:g} MiB" if max_bytes >= 2**20 else f"{max_bytes} bytes"
        raise InputError(f"{where} is larger than the limit of {limit}; check that it is the right file, or shorten it")
    return data


def decode_text(data: bytes, where: str) -> str:
    """Decode as `read_text` does. `where` starts the message for data that is not text."""
    # Concatenated files have byte-order marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{where} is not a text file; unpack it, or save it as plain text (UTF-8)")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFF]
    if b"\0" in head:
        # Without a mark, a wide encoding is evident if it alone turns the bytes into mostly ASCII.
        for encoding in _WIDE:
            text = head.decode(encoding, errors="replace")
            if 2 * len(_ASCII_TEXT.findall(text)) > len(text):
                return encoding
    return "utf-8"
