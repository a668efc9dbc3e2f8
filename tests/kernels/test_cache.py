"""The cache of compiled kernels: what changes a key, and what a bad disk does."""

import errno
import importlib
import os
import pkgutil
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numba
import pytest
from numba.core.dispatcher import Dispatcher

import vcest
from vcest.kernels import cache as kernel_cache
from vcest.kernels.fingerprint import fingerprint

SOURCE = """
from typing import NamedTuple
from vcest.kernels.jit import kernel, popcount, top_bit

STEP = 3

class Pair(NamedTuple):
    sire: int
    dam: int

@kernel
def inner(x):
    return popcount(x) + STEP

@kernel
def outer(pair):
    return 2 * inner(pair.sire)

@kernel
def unrelated(x):
    return x + 100
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a source text anew, as another process would, with an empty cache of the test's own."""
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(kernel_cache, "_named_folders", list)

    def load(source=SOURCE, path="here.py"):
        module = ModuleType("example_kernels")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(compile(source, path, "exec"), module.__dict__)
        return module

    return load


def key(module):
    return fingerprint(module.outer, numba.typeof(module.Pair(1, 2)))


def test_paths_lines_and_other_kernels_do_not_change_the_key(load):
    assert key(load()) == key(load("# remark\n\n" + SOURCE.replace("x + 100", "x + 200"), "elsewhere.py"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2 * inner", "4 * inner"),
        ("+ STEP", "- STEP"),
        ("STEP = 3", "STEP = 3.0"),
        ("import kernel, popcount, top_bit", "import kernel, top_bit as popcount"),
        ("sire: int\n    dam: int", "dam: int\n    sire: int"),
    ],
)
def test_all_that_a_kernel_uses_changes_the_key(load, old, new):
    assert key(load()) != key(load(SOURCE.replace(old, new)))


def test_each_processor_has_its_own_file(load):
    cache = kernel_cache.KernelCache(load().inner)
    processors = [("x86_64", "znver3", "+avx2"), ("x86_64", "znver3", "-avx2"), ("x86_64", "haswell", "+avx2")]
    paths = {cache._file_name((numba.int64,), SimpleNamespace(magic_tuple=lambda cpu=cpu: cpu)) for cpu in processors}
    assert len(paths) == 3


def test_a_kernel_is_reused_and_a_damaged_one_is_compiled_again(load, tmp_path):
    assert load().inner(7) == 6
    again = load()
    assert again.inner(7) == 6 and again.inner.stats.cache_hits
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:1000] + bytes(100) + whole[1100:])
    damaged = load()
    assert damaged.inner(7) == 6 and not damaged.inner.stats.cache_hits
    mended = load()
    assert mended.inner(7) == 6 and mended.inner.stats.cache_hits


@pytest.mark.parametrize(("mode", "is_used"), [(0o555, True), (0o777, False)])
@pytest.mark.parametrize("can_write", [True, False])
def test_another_users_kernels_are_read_unless_anyone_could_write_them(
    load, tmp_path, monkeypatch, mode, is_used, can_write
):
    assert load().inner(7) == 6
    (tmp_path / "own").mkdir()
    tmp_path.chmod(mode)
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path / "own" if can_write else None)
    monkeypatch.setattr(kernel_cache, "_named_folders", lambda: [tmp_path / "absent", tmp_path])
    other = load()
    assert other.inner(7) == 6 and bool(other.inner.stats.cache_hits) == is_used
    assert len(list((tmp_path / "own").iterdir())) == (can_write and not is_used)


def test_a_full_disk_neither_stops_the_run_nor_revives_an_old_kernel(load, tmp_path, monkeypatch, caplog):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert load().inner(7) == 6
    monkeypatch.setattr(Path, "write_bytes", write_half)
    with caplog.at_level("INFO", "vcest"):
        for _ in range(2):
            assert load(SOURCE.replace("STEP = 3", "STEP = 4")).inner(7) == 7
    assert len(list(tmp_path.iterdir())) == 1 and "No space left" in caplog.text


def test_every_kernel_of_the_package_has_a_key():
    names = [module.name for module in pkgutil.walk_packages(vcest.__path__, "vcest.") if "__main__" not in module.name]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = {value for value in values if isinstance(value, Dispatcher)}
    assert len({fingerprint(kernel) for kernel in kernels}) == len(kernels) > 30


def test_a_shared_cache_folder_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache.tempfile, "gettempdir", lambda: str(tmp_path))
    (tmp_path / f"vcest-{os.getuid()}").mkdir()
    (tmp_path / f"vcest-{os.getuid()}").chmod(0o777)
    assert tmp_path not in [folder.parent for folder in kernel_cache.candidate_folders()]
