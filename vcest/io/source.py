"""Opening an input: whatever its compression and encoding, the readers get UTF-8."""

import io
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from vcest.runtime import journal, memory
from vcest.runtime.encoding import decoded
from vcest.runtime.errors import InputError, ResourceError, near_miss

# The last is the skippable frame that pzstd writes first.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
_DOS_END_OF_FILE = b"\x1a"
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


def read_blocks(path: Path, size: int) -> Iterator[bytes]:
    """The content of a file or a pipe, decompressed if it is gzip or zstd."""
    with require(path).open("rb") as handle:
        start = handle.peek(4)
        compression = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
        stream = handle if compression is None else pa.CompressedInputStream(handle, compression)
        try:
            while block := stream.read(size):
                yield block
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"{path}: the file is damaged or cut short ({error}). Copy it again.") from None


def read_bytes(path: Path) -> bytes:
    """All of that content. Reading stops as soon as it is clear that it will not fit the memory limit."""
    require_memory(path, require(path).stat().st_size, "reading it")
    content = io.BytesIO()
    for block in read_blocks(path, _PIECE_BYTES):
        require_memory(path, len(block) + _READER_OVERHEAD * content.tell(), "reading it")
        content.write(block)
    return content.getvalue()


def as_utf8(raw: bytes, path: Path) -> bytes:
    """Text as UTF-8, without byte-order marks, no-break spaces and DOS's mark for the end."""
    if not raw.isascii() or b"\0" in raw:
        require_memory(path, 5 * len(raw), "converting its text")  # the decoded string, and copies of its UTF-8
        raw = decoded(raw, path).replace("\N{BYTE ORDER MARK}", "").replace("\N{NO-BREAK SPACE}", " ").encode()
    return raw.removesuffix(_DOS_END_OF_FILE)
