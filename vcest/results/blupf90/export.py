"""The files that RENUMF90 would write for a model."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from vcest.genomic.packed import DOSAGE, unpack
from vcest.inputs.sources import Sources
from vcest.io.tables.text import Text
from vcest.io.tables.writing import write_rows
from vcest.model.design import Term, basis_values
from vcest.model.model import Model
from vcest.relationships.additive import Additive, SingleStep
from vcest.relationships.apy import Apy
from vcest.relationships.base import Identity
from vcest.results.blupf90.numbering import Line, lines
from vcest.runtime.arrays import Array, spans
from vcest.runtime.errors import InputError


def renumbered_files(model: Model, sources: Sources) -> dict[str, bytes]:
    return _Export(model, sources).files()


def _spaced(columns: Iterable[Array | Text]) -> bytes:
    handle = io.BytesIO()
    write_rows(handle, [pa.array(column) for column in columns])
    return handle.getvalue().replace(b" ", b"_").replace(b"\t", b" ")


def _words(values: Iterable[object]) -> str:
    return " ".join(map(str, values))


class _Export:
    def __init__(self, model: Model, sources: Sources) -> None:
        self.model, self.sources, self.lines = model, sources, lines(model)
        observations, parameters = model.observations, model.parameters
        unsupported = {
            "residual.by": parameters.residual.by,
            "pedigree.metafounders": parameters.pedigree and parameters.pedigree.metafounders,
        }
        for key in (key for key, value in unsupported.items() if value):
            raise InputError(
                f"{parameters.where(key)}: this cannot be written in BLUPF90's format. "
                "Remove it, or leave out --format."
            )
        self.missing = next(code for code in range(-999, -(1 << 30), -1000) if code not in observations.y)
        self.columns: list[Array] = [*np.where(observations.observed, observations.y, self.missing).T]
        self.inbred = bool(parameters.pedigree and parameters.pedigree.inbreeding)
        self.written: dict[str, bytes] = {}
        self.options = [f"missing {self.missing}"]

    def _column(self, values: Array) -> int:
        for number, column in enumerate(self.columns[len(self.model.traits) :], len(self.model.traits) + 1):
            if np.array_equal(column, values):
                return number
        self.columns.append(values)
        return len(self.columns)

    def _covariate(self, term: Term, coefficient: int) -> Array:
        """As the user has it, not centred."""
        assert term.spec and term.spec.covariate
        records = self.sources.records
        return np.nan_to_num(
            basis_values(term.spec, records.numbers(term.spec.covariate)[records.used()])[:, coefficient]
        )

    def _effect(self, line: Line) -> list[str]:
        """Its line of EFFECTS, after one with 0 levels for each term that is added to it."""
        t, rows = len(self.model.traits), dict[int, tuple[list[int], list[int]]]()
        for trait, (number, component) in line.parts.items():
            effect = self.model.effects[number]
            for place, term in enumerate(term for term in effect.terms if component in term.component[:, trait]):
                classes, covariates = rows.setdefault(place, ([0] * t, [0] * t))
                classes[trait] = self._column(line.codes(effect)[term.level])
                if term.values is not None:
                    covariates[trait] = self._column(
                        self._covariate(term, term.component[:, trait].tolist().index(component))
                    )
        found = []
        for place, (classes, covariates) in sorted(rows.items(), reverse=True):
            levels = 0 if place else len(line.levels)
            found.append(
                f"{_words(covariates)} {levels} cov {_words(classes)}"
                if any(covariates)
                else f"{_words(classes)} {levels} cross"
            )
        return found

    def files(self) -> dict[str, bytes]:
        model, t = self.model, len(self.model.traits)
        weight = self._column(model.observations.weight) if (model.observations.weight != 1).any() else ""
        effects, self.numbers = [], dict[int, int]()
        for line in self.lines:
            effects += self._effect(line)
            self.numbers[line.number] = len(effects)
        cards: list[tuple[str, Any]] = [
            ("DATAFILE", "renf90.dat"),
            ("NUMBER_OF_TRAITS", t),
            ("NUMBER_OF_EFFECTS", len(effects)),
        ]
        cards += [("OBSERVATION(S)", _words(range(1, t + 1))), ("WEIGHT(S)", weight)]
        cards.append(
            ("EFFECTS: POSITIONS_IN_DATAFILE NUMBER_OF_LEVELS TYPE_OF_EFFECT[EFFECT NESTED]", "\n ".join(effects))
        )
        cards.append(("RANDOM_RESIDUAL VALUES", self._matrix(len(model.random), list(range(t)), t)))
        for number in range(len(model.random)):
            cards += self._group(number)
        text = "".join(f"{keyword}\n {value}\n" for keyword, value in cards) + "".join(
            f"OPTION {option}\n" for option in self.options
        )
        return self.written | {
            "renf90.par": f"# Written by vcest renumber\n{text}".encode(),
            "renf90.dat": _spaced(self.columns),
            "renf90.tables": self._tables(),
        }

    def _matrix(self, number: int, rows: list[int], order: int) -> str:
        """Starting values stand in for a matrix that is not given."""
        given, whole = self.model.matrices[number].given, np.zeros((order, order))
        whole[np.ix_(rows, rows)] = (
            (0.1 + 0.9 * np.eye(len(rows))) * self.model.matrices[number].free if given is None else given
        )
        return "\n ".join(_words(row) for row in whole.tolist())

    def _group(self, number: int) -> list[tuple[str, Any]]:
        effect, place, t = self.model.random[number], len(self.model.fixed) + number, len(self.model.traits)
        own = [line for line in self.lines if next(iter(line.parts.values()))[0] == place]
        rows = {component: n * t + trait for n, line in enumerate(own) for trait, (_, component) in line.parts.items()}
        related, first = effect.related, self.numbers[own[0].number]
        if isinstance(related, Identity):
            kind, file = "diagonal", ""
        elif isinstance(related, Additive):
            kind, file = (
                "add_an_upginb" if self.inbred else "add_an_upg",
                self._pedigree(related, effect.terms[0], first),
            )
        else:
            kind, file, (i, j) = "user_file_inv", f"renmat{first:02d}.txt", np.tril_indices(related.size)
            codes = own[0].codes(effect)
            self.written[file] = _spaced([codes[j], codes[i], related.block(np.arange(related.size))[i, j]])
        matrix = self._matrix(number, [rows[component] for component in range(effect.width)], len(own) * t)
        return [
            ("RANDOM_GROUP", _words(self.numbers[line.number] for line in own)),
            ("RANDOM_TYPE", kind),
            ("FILE", file),
            ("(CO)VARIANCES", matrix),
        ]

    def _pedigree(self, related: Additive, term: Term, effect: int) -> str:
        if earlier := [name for name in self.written if name.startswith("renadd")]:
            return earlier[0]
        a, codes = related.a, np.arange(1, related.size + 1)
        known, genotyped = (a.known >= 0).sum(1), np.zeros(a.size, int)
        if isinstance(related, SingleStep):
            genotyped[related.genotyped] = 10
            self._genotypes(related)
        counts = [
            np.bincount(level + 1, minlength=len(related.ids) + 1)[1 : a.size + 1] for level in (term.level, *a.known.T)
        ]
        code = np.rint(1000 / a.variance) if self.inbred else 3 - known
        columns = [codes, *(a.parent.T + 1), code, 0 * codes, known + genotyped, *counts, related.ids[: a.size]]
        self.written[f"renadd{effect:02d}.ped"] = _spaced(columns)
        return f"renadd{effect:02d}.ped"

    def _genotypes(self, h: SingleStep) -> None:
        """The calls that passed quality control, and the options that give the same G."""
        if h.markers is None or h.markers.markers.calls.fractions is not None:
            raise InputError(
                f"{self.model.parameters.where('genotypes')}: BLUPF90's format is written from whole calls only. "
                "Set genotypes.file."
            )
        markers, settings, n = h.markers.markers, self.sources.genotype_settings, len(h.genotyped)
        digits, coding = (
            np.empty((n, len(markers.used)), np.uint8),
            np.tile(np.nan_to_num(DOSAGE, nan=5) + ord("0"), (1024, 1)),
        )
        for span in spans(len(markers.used), 1024):
            digits[:, span] = unpack(markers.calls.packed, markers.used[span], coding, n).T
        names = [name.replace(" ", "_") for name in markers.calls.ids.to_pylist()]
        width = max(map(len, names))
        self.written["renf90.snp"] = b"".join(
            f"{name:{width}} ".encode() + row.tobytes() + b"\n" for name, row in zip(names, digits)
        )
        flags = [np.isin(np.arange(n), h.g.core).astype(int)] if isinstance(h.g, Apy) else []
        self.written["renf90.snp_XrefID"] = _spaced([h.genotyped + 1, markers.calls.ids, *flags])
        tuned = ["none", "unit", "means", "shift", "fst"].index(settings.tune)
        self.options += [
            "SNP_file renf90.snp",
            "no_quality_control",
            f"tunedG {tuned}",
            f"AlphaBeta {settings.kept} {settings.blend}",
        ]
        self.options += [f"GammaDelta {settings.gamma} {settings.delta}", f"TauOmega {settings.tau} {settings.omega}"]
        self.options += ["no_tunedG_first"] * (not settings.tune_first) + ["apy 1 3 core.eq.1"] * len(flags)
        if settings.frequencies != "observed":
            self.written["renf90.freq"] = _spaced([np.arange(1, len(markers.used) + 1), markers.frequency])
            self.options += ["whichfreq 0", "FreqFile renf90.freq"]
        p = self.sources.screened.frequency
        if not np.allclose(weights := markers.scale**2 * (2 * p @ (1 - p)), 1, rtol=0, atol=1e-13):
            self.written["renf90.weights"] = _spaced([weights])
            self.options.append("weightedG renf90.weights")

    def _tables(self) -> bytes:
        parts: list[bytes] = []
        for line in self.lines:
            effect = self.model.effects[next(iter(line.parts.values()))[0]]
            if effect.terms[0].classes and not isinstance(effect.relationship, Additive):
                counts = np.bincount(line.codes(effect)[effect.terms[0].level], minlength=len(line.levels) + 1)[1:]
                head = (
                    f" Effect group {len(parts) + 1} of column 1 with {len(counts)} levels , effect # "
                    f"{self.numbers[line.number]}\n"
                )
                rows = _spaced([line.levels, counts, np.arange(1, len(counts) + 1)])
                parts.append(f"{head} Value    #    consecutive number\n".encode() + rows)
        return b"".join(parts)
