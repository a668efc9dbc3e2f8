"""The parameter file of the application programs, such as renf90.par, whose levels are already numbered."""

from typing import Any

from vcest.params.blupf90.model_keys import (
    MATRIX_TYPES,
    NUMBERED_LEVELS,
    Effect,
    add_random_group,
    class_kind,
    effect_terms,
    only_where,
    set_pedigree,
    start_tree,
    terms_of,
    traits_of,
)
from vcest.params.blupf90.syntax import ParFile, Tree, before_text
from vcest.params.schema.parameters import MOST_TRAITS
from vcest.runtime.errors import counted, suggestion

KEYWORDS = (
    "DATAFILE",
    "NUMBER_OF_TRAITS",
    "NUMBER_OF_EFFECTS",
    "OBSERVATION",
    "WEIGHT",
    "EFFECTS",
    "RANDOM_RESIDUAL",
    "RANDOM_GROUP",
    "RANDOM_TYPE",
    "FILE",
    "(CO)VARIANCE",
)
_PEDIGREE_TYPES: dict[str, Tree] = {
    "add_animal": {},
    "add_sire": {"sire_model": True},
    "add_an_upg": {"groups": {"unlisted": True}, "parent_code": "4"},
    "add_an_upginb": {"groups": {"unlisted": True}, "inbreeding": True, "inbreeding_code": "4"},
}


def read_application(par: ParFile) -> None:
    """Fill ``par.tree`` from all but the options. Effects outside every RANDOM_GROUP are fixed."""
    par.expect("DATAFILE", "data")
    data = par.file(par.words()[0])
    par.expect("NUMBER_OF_TRAITS")
    traits = par.whole_number(par.words(), MOST_TRAITS)
    par.expect("NUMBER_OF_EFFECTS")
    effect_count = par.whole_number(par.words())
    par.expect("OBSERVATION", "traits")
    observed = par.whole_numbers(par.words(), traits)
    par.expect("WEIGHT")
    start_tree(par, data, observed, par.whole_numbers(par.words(optional=True)))
    par.tree["blupf90"]["coded"] = True
    par.tree["data"] |= par.separator_keys(data, max(*observed, 2))
    par.expect("EFFECTS", "fixed")
    effects, equations_of = _read_effects(par, traits, effect_count)
    par.expect("RANDOM_RESIDUAL", "residual")
    par.tree["residual"] = {"covariance": par.matrix(traits), "keep_zeros": True}

    while par.has_more:
        with par.noting_problems(resume_at="RANDOM_GROUP"):
            _read_random_group(par, effects, equations_of)
    _set_highest_code(par)
    par.tree["fixed"] = terms_of(list(effects.values()))


def _read_random_group(par: ParFile, effects: dict[int, Effect], equations_of: dict[int, int]) -> None:
    """Its members are taken out of ``effects``."""
    par.expect("RANDOM_GROUP")
    named = par.whole_numbers(par.words(), most=len(equations_of))
    members = list(dict.fromkeys(equations_of.get(number, 0) for number in named))
    if not set(members) <= set(effects):
        raise par.refuse("each effect of a group must exist and be in no other group. Correct the numbers.")
    par.expect("RANDOM_TYPE")
    relationship = _read_relationship(par, par.words()[0].lower())
    par.expect("(CO)VARIANCE")
    matrix = par.matrix(len(members) * len(par.tree["traits"]))
    add_random_group(par, [effects.pop(number) for number in members], matrix, relationship)


def _set_highest_code(par: ParFile) -> None:
    """In a pedigree type without groups, a parent whose number is above the effect's levels is unknown."""
    groups = [group for group in par.tree["random"].values() if group["relationship"] == "pedigree"]
    levels = max((term.get("levels", 0) for group in groups for term in group["terms"]), default=0)
    if levels and "groups" not in par.tree["pedigree"]:
        par.tree["pedigree"]["highest_code"] = levels


def _read_effects(par: ParFile, traits: int, count: int) -> tuple[dict[int, Effect], dict[int, int]]:
    """The effects that have levels, by number, and for every effect the number of that whose equations it uses.

    An effect with 0 levels adds to the equations of the next, as in social and reduced animal models.
    """
    effects = {}
    equations_of: dict[int, int] = {}
    without_levels: list[Effect] = []
    for number in range(1, count + 1):
        if not par.value_follows:
            raise par.refuse(f"NUMBER_OF_EFFECTS is {count}, but the effects end after {number - 1}. Correct it.")
        effect, levels = _read_effect_line(par, traits, number)
        if not levels:
            without_levels.append(effect)
            continue
        _add_to_equations(par, effect, without_levels)
        equations_of |= dict.fromkeys(range(number - len(without_levels), number + 1), number)
        effects[number] = effect
        without_levels = []
    if par.number_follows:
        raise par.refuse(f"NUMBER_OF_EFFECTS is {count}, but more effects follow this line. Correct it.")
    if without_levels:
        raise par.refuse(
            "an effect with 0 levels shares the equations of the next, but none follows. Give it its levels."
        )
    return effects, equations_of


def _read_effect_line(par: ParFile, traits: int, number: int) -> tuple[Effect, int]:
    """A column for each trait, the number of levels, cross or cov, and perhaps the columns that a cov is nested in."""
    words = par.words()
    numbers = words[: traits + 1]
    if before_text(numbers) != numbers:
        raise par.refuse(
            f"an effect needs {counted(traits, 'column')}, one for each trait, and then its number of levels. "
            "Add what is lacking."
        )
    *columns, levels = par.whole_numbers(words, traits + 1)
    kind = class_kind(words[traits + 1 : traits + 2])
    nesting_words = before_text(words[traits + 2 :])
    no_columns = [0] * traits
    nesting = par.whole_numbers(nesting_words, traits) if nesting_words else no_columns
    class_keys = dict(NUMBERED_LEVELS)
    if levels:
        class_keys["levels"] = levels
    if kind == "cross":
        return effect_terms(number, columns, no_columns, class_keys), levels
    if kind == "cov":
        return effect_terms(number, only_where(columns, nesting), columns, class_keys), levels
    raise par.refuse(f"after {traits} column(s) and the levels comes cross or cov, not '{kind}'. Correct the line.")


def _add_to_equations(par: ParFile, effect: Effect, without_levels: list[Effect]) -> None:
    """Make the effects without levels the ``plus`` terms of this one."""
    for other in without_levels:
        if len(other) > 1 or set(traits_of(other)) != set(traits_of(effect)):
            raise par.refuse(
                "an effect with 0 levels must use one column, for the same traits as the effect that it joins."
            )
    for term in effect:
        for other_term in terms_of(without_levels):
            columns = {key: other_term[key] for key in ("class", "covariate") if key in other_term}
            term.setdefault("plus", []).append(columns)


def _read_relationship(par: ParFile, kind: str) -> Any:
    """The value of ``relationship`` for a RANDOM_TYPE, from the FILE under it."""
    supported = ["diagonal", *_PEDIGREE_TYPES, *MATRIX_TYPES]
    if kind not in supported:
        raise par.refuse(f"RANDOM_TYPE {kind} is not supported. {suggestion(kind, supported)}")
    par.expect("FILE")
    names = par.words(optional=kind == "diagonal")
    if kind == "diagonal":
        return "identity"
    file = par.file(names[0])
    if kind in MATRIX_TYPES:
        return {MATRIX_TYPES[kind]: file}
    set_pedigree(par, {"file": file, "header": False, "unknown": ["0"], "inbreeding": False} | _PEDIGREE_TYPES[kind])
    return "pedigree"
