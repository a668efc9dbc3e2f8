import re

from click.testing import CliRunner

from vcest.cli import compiling
from vcest.cli.main import cli
from vcest.kernels import cache


def test_every_rehearsal_runs(monkeypatch):
    """On small herds, since the large ones only take more kernels."""
    small = {
        herd: (re.sub(r"--animals \d+ --genotyped \d+", "--animals 2000 --genotyped 200", options), jobs)
        for herd, (options, jobs) in compiling._REHEARSALS.items()
    }
    monkeypatch.setattr(compiling, "_REHEARSALS", small)
    outcome = CliRunner().invoke(cli, ["compile"])
    assert outcome.exit_code == 0, outcome.output
    assert f"The kernels are in {cache.cache_folder()}" in outcome.output


def test_a_failed_rehearsal_is_shown(monkeypatch):
    monkeypatch.setattr(compiling, "_REHEARSALS", {"small": ("--animals 3", ())})
    outcome = CliRunner().invoke(cli, ["compile"])
    assert outcome.exit_code == 1
    assert "The rehearsal `vcest simulate --out small --animals 3` failed" in outcome.output


def test_compiling_needs_a_folder(monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: None)
    outcome = CliRunner().invoke(cli, ["compile"])
    assert outcome.exit_code == 4
    assert "Set NUMBA_CACHE_DIR to a writable one" in outcome.output
