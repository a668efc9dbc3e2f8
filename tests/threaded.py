"""Any number of threads on any machine, and work that is cut for them however small it is."""

from vcest.runtime import threads

_LOWERED = {
    "linalg.rows.LEAST_SHARE": 0,
    "mme.information._LEAST_SHARE": 0,
    "pedigree.staged.sweeps._LEAST_TASK": 0,
    "linalg.supernodal.solves._LEAST_SHARE": 1,
    "genomic.products.design._LEAST_SHARE": 0,
    "pedigree.inbreeding._SIRES_PER_THREAD": 1,
    "linalg.entries._LEAST_SHARE": 1,
    "linalg.supernodal.inverse._LEAST_SHARE": 1,
    "linalg.supernodal.schedule.LEAST_WORK": 0,
    "linalg.tiles._WORTH_A_THREAD": 0,
    "linalg.tiles.LARGEST_UNTILED": 40,
    "linalg.tiles.PANEL": 40,
    "linalg.tiles.SMALLEST_TILE": 11,
    "engines.dense_terms._ENTRIES_A_TASK": 500,
    "genomic.products.design._LEAST_FOR_THREADS": 0,
    "gibbs.run._WORTH_THREADS": 0,
    "relationships.single_step.diagonal._WORTH_THREADS": 0,
    "io.tables.writing.ROWS_IN_A_PIECE": 3,
}


def use_threads(monkeypatch, count):
    """Also as the default of a command that runs in this process."""
    monkeypatch.setattr(threads, "_limit", count)
    monkeypatch.setattr(threads, "_least_of_ranks", None)
    monkeypatch.setattr(threads, "_granted", lambda: count)


def cut_finely(monkeypatch):
    for name, value in _LOWERED.items():
        monkeypatch.setattr(f"vcest.{name}", value)
