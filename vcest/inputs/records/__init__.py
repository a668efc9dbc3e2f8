"""The data file: its columns as numbers and levels, the checks on them, and the observations that are used."""

from vcest.inputs.records.used import Records

__all__ = ["Records"]
