"""The one place that decodes users' text files, however they were saved."""

import codecs
import gzip
import io
import locale
import re
import sys
import unicodedata
import zlib
from pathlib import Path

from rig.errors import RigError

MAX_TEXT_BYTES = 4 * 2**30
_SAMPLE_BYTES = 65_536
_PIECE_BYTES = 2**24
_BEST_GZIP_RATIO = 1032
_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\f\r"))


def read_text(path: Path | str) -> str:
    """The file's text, with `\\n` line endings and no byte-order mark."""
    return read_utf8(path).decode("utf-8")


def read_utf8(path: Path | str, notices: list[str] | None = None) -> bytes:
    """As `read_text`, but left as UTF-8 bytes for a parser of large tables.

    If the code page had to be assumed, `notices` is told.
    """
    path = Path(path)
    data = _to_utf8(_read_bytes(path), path, [] if notices is None else notices)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # Ctrl-Z, from DOS
    if not data or data.isspace():
        raise RigError(f"{path} is empty")
    sample = data[:_SAMPLE_BYTES]
    if len(sample.translate(None, _CONTROL_BYTES)) < len(sample):
        hint = ": save the sheet as CSV" if sample.startswith(b"PK") else ""
        raise RigError(f"{path} is a binary file where text was expected{hint}")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise RigError(f"{path} is damaged: it has zero bytes in line {line:,}")
    return data


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise RigError(f"{path} is a folder where a text file was expected")
        too_large = path.stat().st_size > MAX_TEXT_BYTES or _unpacks_past_limit(path)
        data = b"" if too_large else path.read_bytes()
        if data.startswith(_GZIP_MAGIC):
            data = _unzip(data)
    except FileNotFoundError:
        raise RigError(f"{path} does not exist") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise RigError(f"{path} is a truncated or damaged gzip file: copy it again") from error
    except OSError as error:
        raise RigError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(data) > MAX_TEXT_BYTES:
        raise RigError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 30} GiB of text: split it")
    return data


def _unpacks_past_limit(path: Path) -> bool:
    """Measure a gzip file without keeping its text. It states its size only modulo 4 GiB."""
    size = path.stat().st_size
    if size * _BEST_GZIP_RATIO <= MAX_TEXT_BYTES:
        return False
    with path.open("rb") as packed:
        if packed.read(2) != _GZIP_MAGIC:
            return False
        packed.seek(-4, io.SEEK_END)
        stated, length = int.from_bytes(packed.read(4), "little"), 0
        packed.seek(0)
        with gzip.GzipFile(fileobj=packed) as file:
            while length <= MAX_TEXT_BYTES and (piece := file.read(_PIECE_BYTES)):
                length += len(piece)
                if packed.tell() < size / 20:
                    continue
                likely = length * size / packed.tell()
                if likely < MAX_TEXT_BYTES / 2:
                    return False
                fitting = stated + 2**32 * round((likely - stated) / 2**32)
                if abs(fitting - likely) < likely / 10 and fitting > MAX_TEXT_BYTES:
                    return True
    return length > MAX_TEXT_BYTES


def _unzip(packed: bytes) -> bytes:
    """Unpack in pieces, so that a small file cannot fill memory far past the limit."""
    text = io.BytesIO()
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
        while text.tell() <= MAX_TEXT_BYTES and (piece := file.read(_PIECE_BYTES)):
            text.write(piece)
    return text.getvalue()


def _to_utf8(data: bytes, path: Path, notices: list[str]) -> bytes:
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise RigError(f"{path} is truncated or damaged {encoding.upper()} text") from error
    elif data.isascii():
        return data
    else:
        text = data.decode("utf-8", "surrogateescape")
        if _UNDECODED.search(text):
            code_page = locale.getencoding() if sys.platform == "win32" else "cp1252"
            text = _with_code_page(data, text, code_page)
            notices.append(
                f"{path} is not UTF-8 and was read as {code_page}: "
                "if its names look wrong, save it as UTF-8"
            )
    # macOS may write an accent as a character of its own.
    return unicodedata.normalize("NFC", text).encode("utf-8")


def _with_code_page(data: bytes, as_utf8: str, code_page: str) -> str:
    """All of the file, unless it is mostly UTF-8 with a few bytes pasted in from elsewhere."""

    def decode(part: bytes) -> str:
        try:
            return part.decode(code_page)
        except UnicodeDecodeError:  # Latin-1 has a letter for every byte, so names stay distinct
            return part.decode("latin-1")

    sample = as_utf8[:_SAMPLE_BYTES]
    undecoded = sum(map(len, _UNDECODED.findall(sample)))
    if 2 * undecoded >= sum(not letter.isascii() for letter in sample):
        return decode(data)
    return _UNDECODED.sub(lambda run: decode(run[0].encode("utf-8", "surrogateescape")), as_utf8)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
