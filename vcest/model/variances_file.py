"""The (co)variances of an earlier run, read back in."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from vcest.io.tables.table import read_table
from vcest.model.design import Component, RandomEffect
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, listing, suggestion


class VariancesFile:
    """A variances.txt that reml wrote. Its values take the place of those in the parameters."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries: dict[str, dict[frozenset[Component], float]] = defaultdict(dict)
        names = ["group", "term1", "trait1", "term2", "trait2"]
        table = read_table(path, [*names, "estimate"])
        if table.find("name") is not None and table.find("at") is not None:
            raise InputError(
                f"{path}: this is a derived.txt, which holds ratios and correlations. Pass the variances.txt beside it."
            )
        lines = zip(*(table.labels(name).to_pylist() for name in names), table.numbers("estimate"))
        for row, (effect, term1, trait1, term2, trait2, value) in enumerate(lines):
            pair = frozenset([Component(term1, trait1), Component(term2, trait2)])
            if self._entries[effect].setdefault(pair, value) != value:
                raise InputError(
                    f"{table.where(row)}: this component of {effect} is on an earlier line with another value. "
                    "Keep one."
                )

    def where(self, effect: str) -> str:
        return f"{self._path}: {effect}"

    def matrix(self, effect: str, components: list[Component]) -> Floats:
        """The effect's values, in the order of these components."""
        if effect not in self._entries:
            raise InputError(
                f"{self.where(effect)}: the file has no such group. {suggestion(effect, self._entries)} "
                "It must come from the same model."
            )
        entries = self._entries[effect]
        try:
            return np.array([[entries[frozenset([one, other])] for other in components] for one in components])
        except KeyError as error:
            pair = " with ".join(" ".join(component) for component in sorted(error.args[0]))
            raise InputError(
                f"{self.where(effect)}: there is no line for {pair}. "
                "The file must come from a model with these terms and traits."
            ) from None

    def warn_of_unused(self, random: list[RandomEffect]) -> None:
        """Of the groups and terms that the model lacks. Without a trait, the others' variances still hold."""
        unused = sorted(set(self._entries) - {"residual", *(effect.name for effect in random)})
        if unused:
            journal.warn(
                f"{self._path}: this model has no group {listing(unused, len(unused))}; its variances are not used."
            )
        for effect in random:
            traits = {component.trait for component in effect.components}
            in_file = frozenset().union(*self._entries[effect.name])
            terms = {component.term for component in in_file if component.trait in traits}
            unused = sorted(terms - {component.term for component in effect.components})
            if unused:
                journal.warn(
                    f"{self.where(effect.name)}: this model lacks the term {listing(unused, len(unused))}, so that "
                    "part of the variance is lost. Add it, or estimate the variances without it."
                )
