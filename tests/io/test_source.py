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
    with pytest.raises(InputError, match="the file is damaged or cut short"):
        read_bytes(tmp_path / "f")


@pytest.mark.parametrize("codec", CODECS)
def test_decompression_stops_at_the_memory_limit(tmp_path, monkeypatch, codec):
    (tmp_path / "f").write_bytes(CODECS[codec](b"a 1\n" * 2**18) * 4000)
    limit = memory.in_use() + 100 * 2**20
    monkeypatch.setattr(memory, "limit", lambda: limit)
    with pytest.raises(ResourceError, match=r"reading it takes the run to .* MB or more"):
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text", ["ö", "É1,É2,É3\n", "id,y\nMaë,1\n\n", "a\tb\nÅÄÖ1\t2\n" * 50, "<?xml encoding='koi8-r'?> é"]
)
def test_even_a_short_text_is_decoded_rightly(tmp_path, caplog, text, encoding):
    assert as_utf8(text.encode(encoding), tmp_path).decode() == text
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("Süd,".encode() + "Maë\n".encode("cp1252"), "only part of it is UTF-8"),
        ("id y\n".encode("utf-16-le"), "UTF-16 with its byte-order mark"),
        ("id y\n".encode("utf-16")[:-1], "or it is damaged"),
        (b"a\x81\x8d", "this is not text in UTF-8"),
    ],
)
def test_text_that_would_be_misread_is_refused(tmp_path, raw, message):
    with pytest.raises(InputError, match=message):
        as_utf8(raw, tmp_path)


def test_a_missing_file_gets_its_near_miss_and_no_list_of_others(tmp_path):
    (tmp_path / "records.txt").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'records.txt'\?"):
        require(tmp_path / "record.txt")
    with pytest.raises(InputError, match=r"no such file\. Check its name"):
        require(tmp_path / "Gi")
