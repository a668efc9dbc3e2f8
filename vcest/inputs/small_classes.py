"""The key ``min_records``: leaving out the observations of a class's small levels."""

import numpy as np

from vcest.inputs.records.used import Records
from vcest.io.tables.text import encode, first_few
from vcest.runtime.errors import counted


def leave_out_small_classes(records: Records) -> None:
    """Trait by trait. What one class loses may make a level of another too small, so this repeats until none is."""
    terms = [term for term in records.parameters.terms if term.min_records]
    coded = [encode(records.classes(term)) for term in terms]
    before = np.inf
    while terms and records.observed.sum() < before:
        before = records.observed.sum()
        for term, (names, level) in zip(terms, coded):
            for trait in np.flatnonzero(records.applies(term)).tolist():
                sizes = np.bincount(level[records.observed[:, trait] & (level >= 0)], minlength=len(names))
                is_small = (sizes > 0) & (sizes < (term.min_records or 0))
                small = names.filter(is_small)
                why = (
                    f"min_records is {term.min_records}, and there are fewer of {records.parameters.traits[trait]} in "
                    f"{counted(len(small), 'level')} of {':'.join(term.classes)}: {first_few(small)}"
                )
                only_this_trait = np.arange(records.observed.shape[1]) == trait
                records.leave_out("excluded_records", np.append(is_small, False)[level], why, only_this_trait)
