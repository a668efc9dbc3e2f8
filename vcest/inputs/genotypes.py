"""From the key ``genotypes`` to calls."""

from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.formats import read_genotypes
from vcest.params.schema.genotypes import Genotypes


def read_calls(settings: Genotypes, shared: bool = False) -> Calls:
    """With ``shared``, each MPI process keeps only its share of the markers."""
    assert settings.file
    return read_genotypes(
        settings.file, settings.missing, settings.ids, shared, settings.coding, settings.map, settings.sample_column
    )


def stored_bytes(settings: Genotypes) -> int:
    """The size of the calls on the disk, as far as that is known before they are read."""
    return settings.file.stat().st_size if settings.file and settings.file.is_file() else 0
