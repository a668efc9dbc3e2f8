"""The parameter file of the application programs, whose levels are already numbered."""

from typing import Any

from vcest.params.blupf90.cards import Cards, Tree, add_group, effect_terms, set_pedigree, start_tree
from vcest.params.schema import MOST_TRAITS
from vcest.runtime.errors import suggestion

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
_PEDIGREES: dict[str, Tree] = {
    "add_animal": {},
    "add_sire": {"sire_model": True},
    "add_an_upg": {"groups": {"unlisted": True}, "parent_code": "4"},
    "add_an_upginb": {"groups": {"unlisted": True}, "inbreeding": True, "inbreeding_code": "4"},
}
_MATRICES = {"user_file": "inverse", "user_file_inv": "matrix"}


def read_application(cards: Cards) -> None:
    cards.keywords = KEYWORDS
    cards.expect("DATAFILE", "data")
    data = cards.file(cards.words()[0])
    cards.expect("NUMBER_OF_TRAITS")
    (t,) = cards.counts(cards.words(), 1, MOST_TRAITS)
    cards.expect("NUMBER_OF_EFFECTS")
    (count,) = cards.counts(cards.words(), 1)
    cards.expect("OBSERVATION", "traits")
    observed = cards.counts(cards.words(), t)
    cards.expect("WEIGHT")
    start_tree(cards, data, observed, cards.counts(cards.words(optional=True)))
    cards.tree["blupf90"]["coded"] = True
    cards.expect("EFFECTS", "fixed")
    effects, owner = _effects(cards, t, count)
    cards.expect("RANDOM_RESIDUAL", "residual")
    cards.tree["residual"] = {"covariance": cards.matrix(t), "keep_zeros": True}
    while cards.peek():
        cards.expect("RANDOM_GROUP")
        numbers = cards.counts(cards.words(), most=count)
        owners = list(dict.fromkeys(owner.get(number) for number in numbers))
        if not set(owners) <= set(effects):
            raise cards.refuse("each effect of a group must exist and be in no other group. Correct the numbers.")
        cards.expect("RANDOM_TYPE")
        relationship = _relationship(cards, cards.words()[0])
        cards.expect("(CO)VARIANCE")
        add_group(cards, [effects.pop(number or 0) for number in owners], cards.matrix(len(owners) * t), relationship)
    cards.tree["fixed"] = [term for terms in effects.values() for term in terms]


def _effects(cards: Cards, t: int, count: int) -> tuple[dict[int, list[Tree]], dict[int, int]]:
    """The terms of each effect that has levels, and for every effect the one whose equations it uses."""
    effects, owner, waiting = {}, dict[int, int](), list[list[Tree]]()
    for number in range(1, count + 1):
        words = cards.words()
        *columns, levels = cards.counts(words, t + 1)
        kind, nests = (words[t + 1 : t + 2] or [""])[0], cards.counts(words[t + 2 :], t if words[t + 2 :] else 0)
        if kind not in ("cross", "cov"):
            raise cards.refuse(
                f"after {t} column(s) and the levels comes cross or cov, not '{kind}'. Correct the line."
            )
        classes: list[int | str] = (
            [*columns] if kind == "cross" else [nest * bool(own) for nest, own in zip(nests or [0] * t, columns)]
        )
        more = {"numeric": True, "none": ["0"]} | ({"levels": levels} if levels else {})
        terms = effect_terms(number, classes, columns if kind == "cov" else [0] * t, more)
        if not levels:
            waiting.append(terms)
            continue
        for term in terms:
            if added := [
                {key: other[key] for key in ("class", "covariate") if key in other}
                for line in waiting
                for other in line
                if set(term["traits"]) <= set(other["traits"])
            ]:
                term["plus"] = added
        if any(
            {trait for term in line for trait in term["traits"]}
            != {trait for term in terms for trait in term["traits"]}
            or len(line) > 1
            for line in waiting
        ):
            raise cards.refuse(
                "an effect with 0 levels must use one column, for the same traits as the effect that it joins."
            )
        owner |= dict.fromkeys(range(number - len(waiting), number + 1), number)
        effects[number], waiting = terms, []
    if waiting:
        raise cards.refuse(
            "an effect with 0 levels shares the equations of the next, but none follows. Give it its levels."
        )
    return effects, owner


def _relationship(cards: Cards, kind: str) -> Any:
    if kind not in (known := ["diagonal", *_PEDIGREES, *_MATRICES]):
        raise cards.refuse(f"RANDOM_TYPE {kind} is not supported. {suggestion(kind, known)}")
    cards.expect("FILE")
    names = cards.words(optional=kind == "diagonal")
    if kind in _PEDIGREES:
        set_pedigree(
            cards,
            {"file": cards.file(names[0]), "header": False, "unknown": ["0"], "inbreeding": False} | _PEDIGREES[kind],
        )
        return "pedigree"
    return "identity" if kind == "diagonal" else {_MATRICES[kind]: cards.file(names[0])}
