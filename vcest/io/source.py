"""Opening an input: whatever its compression and encoding, the readers get UTF-8."""

import codecs
import gzip
import zlib
from pathlib import Path

import pyarrow as pa

from vcest.runtime import journal
from vcest.runtime.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require(path: Path) -> Path:
    """Refuse a file that cannot be read, and enter it among the run's inputs."""
    try:
        if not path.is_fifo():
            path.open("rb").close()
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*")]
        hint = suggestion(path.name, beside) if beside else "Paths are relative to the parameter file."
        raise InputError(f"{path}: no such file. {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path and its permissions.") from None
    journal.reading(path)
    return path


def read_bytes(path: Path) -> bytes:
    raw = require(path).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            return gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip file is damaged or cut short ({error}). Copy it again.") from None
    return raw


def as_utf8(raw: bytes, path: Path) -> bytes:
    wide = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked_utf16(raw[:200])
    try:
        raw = raw.decode(wide).encode() if wide else raw
    except UnicodeDecodeError:
        raise InputError(
            f"{path}: the {wide.upper() if wide else ''} text is damaged or cut short. Save it again."
        ) from None
    raw = raw.removesuffix(b"\x1a")
    if (zero := raw.find(b"\0")) >= 0:
        raise InputError(f"{path}, line {_line(raw, zero)}: this is not text, or it is damaged. Export it as CSV.")
    if raw.isascii():
        return raw
    if not _is_utf8(raw):
        raw = _from_code_page(raw, path)
    return raw.replace(codecs.BOM_UTF8, b"").replace("\N{NO-BREAK SPACE}".encode(), b" ")


def _line(raw: bytes, place: int) -> int:
    return 1 + max(raw.count(end, 0, place) for end in (b"\n", b"\r"))


def _unmarked_utf16(head: bytes) -> str | None:
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros and zeros.count(0) > 0.7 * len(zeros):
            return name
    return None


def _is_utf8(raw: bytes) -> bool:
    try:
        pa.array([raw], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _from_code_page(raw: bytes, path: Path) -> bytes:
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        where = f"{path}, line {_line(raw, error.start)}"
        raise InputError(f"{where}: the text is neither UTF-8 nor Windows-1252. Save it as UTF-8.") from None
    example = next(word for word in text.replace(";", " ").replace(",", " ").split(" ") if not word.isascii())
    shown = next((word for word in example.split() if not word.isascii()), "")
    journal.warn(f"{path} is not UTF-8 and was read as Windows-1252. If '{shown}' looks wrong, save it as UTF-8.")
    return text.encode()
