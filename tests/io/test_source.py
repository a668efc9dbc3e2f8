"""Compressed files, and the memory that reading takes."""

import gzip
import os
import threading

import pyarrow as pa
import pytest

from vcest import InputError
from vcest.io.source import as_utf8, read_bytes, require
from vcest.runtime import memory
from vcest.runtime.errors import ResourceError

CONTENT = b"id y\n" + b"a 1\n" * 1000
CODECS = {"gzip": gzip.compress, "zstd": lambda raw: pa.compress(raw, "zstd", asbytes=True)}


@pytest.mark.parametrize("codec", CODECS)
def test_compressed_files_are_read_through_all_their_parts(tmp_path, codec):
    (tmp_path / "f").write_bytes(CODECS[codec](CONTENT) + CODECS[codec](b"b 2\n"))
    assert read_bytes(tmp_path / "f") == CONTENT + b"b 2\n"


@pytest.mark.parametrize("codec", CODECS)
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, codec):
    (tmp_path / "f").write_bytes(CODECS[codec](CONTENT)[:-5])
    with pytest.raises(InputError, match=f"the {codec} file is damaged or cut short"):
        read_bytes(tmp_path / "f")


@pytest.mark.parametrize("codec", CODECS)
def test_decompression_stops_at_the_memory_limit(tmp_path, monkeypatch, codec):
    (tmp_path / "f").write_bytes(CODECS[codec](b"a 1\n" * 2**18) * 4000)
    limit = memory.in_use() + 100 * 2**20
    monkeypatch.setattr(memory, "limit", lambda: limit)
    with pytest.raises(ResourceError, match=r"decompressing it takes the run to .* MB or more"):
        read_bytes(tmp_path / "f")


def test_the_copies_that_an_encoding_needs_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2**20)
    with pytest.raises(ResourceError, match="converting its text"):
        as_utf8(("a 1\n" * 2**20).encode("utf-16"), tmp_path / "f")


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[gzip.compress(CONTENT)])
    writer.start()
    assert read_bytes(tmp_path / "pipe") == CONTENT
    writer.join()


def test_a_stray_byte_does_not_spoil_the_utf8_around_it(tmp_path, caplog):
    assert as_utf8("Süd,".encode() + "Maë\n".encode("cp1252"), tmp_path).decode() == "Süd,Maë\n"
    assert "read in part as Windows-1252. If 'Maë' looks wrong" in caplog.text


def test_a_missing_file_gets_its_near_miss_and_no_list_of_others(tmp_path):
    (tmp_path / "records.txt").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'records.txt'\?"):
        require(tmp_path / "record.txt")
    with pytest.raises(InputError, match=r"no such file\. Check its name"):
        require(tmp_path / "Gi")
