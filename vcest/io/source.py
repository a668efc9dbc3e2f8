"""Opening an input: whatever its compression and encoding, the readers get UTF-8."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from vcest.runtime import journal, memory
from vcest.runtime.errors import InputError, ResourceError, near_miss

_GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, and the skippable frame that pzstd writes first
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = b"\x1a"
_AS_CODE_PAGE = "vcest_cp1252"
_SHOWN_BYTES = 40
_PIECE_BYTES = 1 << 25
_NEGLIGIBLE_BYTES = 1 << 24
"""A need below this is not checked: it is small beside the interpreter itself."""
_READER_OVERHEAD = 0.25
"""The least that any reader needs on top of the text: genotype digits pack four to a byte."""


def require(path: Path) -> Path:
    """Refuse a file that cannot be read, and enter it among the run's inputs."""
    try:
        if not path.is_fifo():
            path.open("rb").close()
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.glob("*")]
        hint = near_miss(path.name, neighbours) or "Check its name. Paths in a parameter file start at its folder."
        raise InputError(f"{path}: no such file. {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path and its permissions.") from None
    journal.reading(path)
    return path


def require_memory(path: Path, needed: float, purpose: str) -> None:
    """Stop before ``needed`` more bytes are taken, if they do not fit. ``purpose`` is the subject of the message."""
    if needed < _NEGLIGIBLE_BYTES:
        return
    limit = memory.limit()
    total = memory.in_use() + needed
    if total > limit:
        raise ResourceError(
            f"{path}: {purpose} takes the run to {total / 2**20:,.0f} MB or more, and the memory limit is "
            f"{limit / 2**20:,.0f} MB. Check that it is the right file, and give the run more memory (--memory)."
        )


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, decompressed if it is gzip or zstd. It must fit the memory limit."""
    require(path)
    if path.is_file():
        require_memory(path, path.stat().st_size, "reading it")
        raw = path.read_bytes()
    else:
        with path.open("rb") as pipe:
            raw = _read_in_pieces(pipe, path, "reading it")
    if raw.startswith(_GZIP_MAGIC):
        return _decompress(gzip.GzipFile(fileobj=io.BytesIO(raw)), path, "gzip")
    if raw.startswith(_ZSTD_MAGIC):
        return _decompress(pa.CompressedInputStream(pa.BufferReader(raw), "zstd"), path, "zstd")
    return raw


def _decompress(stream: Any, path: Path, codec: str) -> bytes:
    try:
        return _read_in_pieces(stream, path, "decompressing it")
    except (OSError, EOFError, zlib.error, pa.ArrowInvalid) as error:
        raise InputError(f"{path}: the {codec} file is damaged or cut short ({error}). Copy it again.") from None


def _read_in_pieces(stream: Any, path: Path, purpose: str) -> bytes:
    """Read a stream of unknown length, and stop as soon as it is clear that it will not fit."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        require_memory(path, len(piece) + _READER_OVERHEAD * content.tell(), purpose)
        content.write(piece)
    return content.getvalue()


def as_utf8(raw: bytes, path: Path) -> bytes:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252 as UTF-8, without byte-order marks and no-break spaces."""
    encoding = _wide_encoding(raw)
    if encoding:
        raw = _from_wide_encoding(raw, encoding, path)
    if raw.endswith(_DOS_END_OF_FILE):
        require_memory(path, len(raw), "converting its text")
        raw = raw.removesuffix(_DOS_END_OF_FILE)
    zero_byte = raw.find(b"\0")
    if zero_byte >= 0:
        line = _line_number(raw, zero_byte)
        raise InputError(f"{path}, line {line}: this is not text, or it is damaged. Export it as CSV.")
    if raw.isascii():
        return raw
    require_memory(path, 2 * len(raw), "converting its text")  # each replacement below makes a copy
    if not _is_utf8(raw):
        raw = _from_code_page(raw, path)
    return raw.replace(codecs.BOM_UTF8, b"").replace("\N{NO-BREAK SPACE}".encode(), b" ")


def _line_number(raw: bytes, offset: int) -> int:
    return 1 + max(raw.count(line_end, 0, offset) for line_end in (b"\n", b"\r"))


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32 by the byte-order mark. Without a mark, UTF-16 shows in that most second bytes are zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None


def _from_wide_encoding(raw: bytes, encoding: str, path: Path) -> bytes:
    require_memory(path, 3 * len(raw), "converting its text")  # the decoded string, and its UTF-8
    try:
        return raw.decode(encoding).encode()
    except UnicodeDecodeError:
        raise InputError(f"{path}: the {encoding.upper()} text is damaged or cut short. Save it again.") from None


def _is_utf8(raw: bytes) -> bool:
    try:
        pa.array([raw], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _from_code_page(raw: bytes, path: Path) -> bytes:
    """Decode Windows-1252, and show the user a word by which to tell whether that was right.

    A file that was joined or edited may be UTF-8 in part. Then only the other bytes are taken as Windows-1252.
    """
    require_memory(path, 5 * len(raw), "converting its text")  # a character takes 2 bytes decoded, and 3 in UTF-8
    is_mixed = not raw.decode(errors="ignore").isascii()
    try:
        decoded = raw.decode("utf-8", _AS_CODE_PAGE) if is_mixed else raw.decode("cp1252")
    except UnicodeDecodeError as error:
        where = f"{path}, line {_line_number(raw, error.start)}"
        raise InputError(f"{where}: the text is neither UTF-8 nor Windows-1252. Save it as UTF-8.") from None
    example = _first_word_not_in_utf8(raw)
    extent = " in part" if is_mixed else ""
    journal.warn(
        f"{path} is not UTF-8 and was read{extent} as Windows-1252. If '{example}' looks wrong, save it as UTF-8."
    )
    return decoded.encode()


def _first_word_not_in_utf8(raw: bytes) -> str:
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        before = re.split(rb"[\s,;]", raw[max(error.start - _SHOWN_BYTES, 0) : error.start])[-1]
        after = re.split(rb"[\s,;]", raw[error.start : error.start + _SHOWN_BYTES])[0]
        return (before + after).decode("cp1252", errors="replace")
    return ""


def _decode_as_code_page(error: UnicodeError) -> tuple[str, int]:
    """A handler of decoding errors, which takes the offending bytes as Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    try:
        return error.object[error.start : error.end].decode("cp1252"), error.end
    except UnicodeDecodeError:
        raise error from None


codecs.register_error(_AS_CODE_PAGE, _decode_as_code_page)
