"""RENUMF90's parameter file. Effects get the numbers that it would give them."""

from vcest.params.blupf90.cards import Cards, Tree, add_group, effect_terms, set_pedigree, start_tree
from vcest.params.schema import MOST_TRAITS
from vcest.runtime import journal
from vcest.runtime.errors import suggestion

_HEAD = ("COMBINE", "DATAFILE", "SKIP_HEADER", "TRAITS", "FIELDS_PASSED", "WEIGHT", "RESIDUAL_VARIANCE", "EFFECT")
_DETAILS = (
    *("NESTED", "FIXED_REGRESSION", "RANDOM", "OPTIONAL", "FILE", "SKIP_HEADER", "FILE_POS", "SNP_FILE", "PED_DEPTH"),
    *("GEN_INT", "REC_SEX", "UPG_TYPE", "INBREEDING", "RANDOM_REGRESSION", "RR_POSITION"),
)
_MATRICES = ("(CO)VARIANCES", "(CO)VARIANCES_PE", "(CO)VARIANCES_MPE")


def read_renum(cards: Cards) -> None:
    cards.keywords, combined = (*_HEAD, *_DETAILS, *_MATRICES), {}
    while cards.take("COMBINE"):
        new, *parts = cards.counts(cards.words())
        combined[str(new)] = {"join": [str(part) for part in parts]}
    cards.expect("DATAFILE", "data")
    data = cards.file(cards.words()[0])
    skip = cards.counts(cards.words(), 1)[0] if cards.take("SKIP_HEADER") else 0
    cards.expect("TRAITS", "traits")
    observed = cards.counts(cards.words())
    if len(observed) > MOST_TRAITS:
        raise cards.refuse(f"more than {MOST_TRAITS} traits. Check the line.")
    if cards.take("FIELDS_PASSED"):
        cards.words(optional=True)
    start_tree(cards, data, observed, cards.counts(cards.words(optional=True)) if cards.take("WEIGHT") else [])
    cards.tree["data"] |= {"skip": skip, "derived": combined}
    cards.expect("RESIDUAL_VARIANCE", "residual")
    cards.tree["residual"] = {"covariance": cards.matrix(len(observed)), "keep_zeros": True}
    number = 1
    while cards.peek():
        cards.expect("EFFECT")
        number = _Effect(cards, number).read()


class _Effect:
    def __init__(self, cards: Cards, number: int) -> None:
        self.cards, self.number, self.t = cards, number, len(cards.tree["traits"])
        self.details: dict[str, list[str]] = {}

    def _columns(self, words: list[str], kinds: tuple[str, ...]) -> tuple[list[int], str]:
        columns, kind = self.cards.counts(words, self.t), " ".join(words[self.t :]).replace("number", "numer")
        if kind not in kinds:
            raise self.cards.refuse(
                f"after {self.t} column(s) comes the type, and '{kind}' is none. {suggestion(kind, kinds)}"
            )
        return columns, kind

    def read(self) -> int:
        """Returns the number of the next effect."""
        cards, details = self.cards, self.details
        columns, kind = self._columns(cards.words(), ("cross alpha", "cross numer", "cross", "cov"))
        while (keyword := cards.peek()) in _DETAILS and keyword:
            cards.take(keyword)
            details[keyword] = cards.words(optional=keyword in ("FILE", "OPTIONAL"))
            if keyword == "UPG_TYPE" and details[keyword] == ["yob"]:
                details[keyword] += cards.words()
        for keyword in ("FIXED_REGRESSION", "RANDOM_REGRESSION"):
            if keyword in details and (details[keyword][0] != "data" or "RR_POSITION" not in details or kind == "cov"):
                raise cards.refuse(
                    f"{keyword} is supported as 'data' with RR_POSITION, on a cross effect. "
                    "Put the polynomials in the data."
                )
        classes: list[int | str] = [*columns]
        if kind == "cov":
            nests, kind = (
                self._columns(details["NESTED"], ("alpha", "numer")) if "NESTED" in details else ([0] * self.t, "")
            )
            classes, slopes = [nest * bool(own) for nest, own in zip(nests, columns)], [columns]
        else:
            slopes = [
                [position * bool(own) for own in columns]
                for position in cards.counts(details.get("RR_POSITION", ["0"]))
            ]
        self.slopes, self.more = slopes, {"numeric": True, "none": ["0"]} if "numer" in kind else {}
        if "RANDOM" not in details:
            cards.tree["fixed"] += [term for terms in self._next(classes) for term in terms]
        elif details["RANDOM"][0] == "diagonal":
            self._groups({"(CO)VARIANCES": (self._next(classes), "identity")})
        elif details["RANDOM"][0] == "animal" and any(classes):
            self._animal(classes)
        else:
            raise cards.refuse(
                f"RANDOM {details['RANDOM'][0]} is not supported here. "
                "Use diagonal or animal, or add_sire in an application file."
            )
        return self.number

    def _next(self, classes: list[int | str]) -> list[list[Tree]]:
        """One effect for each regression coefficient."""
        effects = [effect_terms(self.number + n, classes, slopes, self.more) for n, slopes in enumerate(self.slopes)]
        self.number += len(effects)
        return effects

    def _groups(self, groups: dict[str, tuple[list[list[Tree]], str]]) -> None:
        cards, matrices = self.cards, {}
        while (keyword := cards.peek()) in _MATRICES and keyword:
            cards.take(keyword)
            if keyword not in groups:
                raise cards.refuse(f"{keyword} has no effect to belong to. Name that under OPTIONAL, or remove this.")
            matrices[keyword] = cards.matrix(len(groups[keyword][0]) * self.t)
        for keyword, (effects, relationship) in groups.items():
            order = len(effects) * self.t
            default = [[1.0 if i == j else 0.1 for j in range(order)] for i in range(order)]
            add_group(cards, effects, matrices.get(keyword, default), relationship)

    def _animal(self, classes: list[int | str]) -> None:
        cards, details, optional = self.cards, self.details, self.details.get("OPTIONAL", [])
        if unknown := set(optional) - {"pe", "mat", "mpe"}:
            raise cards.refuse(f"OPTIONAL {min(unknown)} is not supported. Choose from pe, mat and mpe.")
        self.more = {}
        dams: list[int | str] = ["dam" if column else 0 for column in classes]
        if {"mat", "mpe"} & set(optional):
            cards.tree["data"]["derived"]["dam"] = {"dam_of": str(next(filter(None, classes)))}
        if "SNP_FILE" in details:
            cards.tree["genotypes"] = {"file": cards.file(details["SNP_FILE"][0])}
        set_pedigree(cards, self._pedigree() | ({"phantom_dams": True} if "mat" in optional else {}))
        groups = {"(CO)VARIANCES": (self._next(classes) + (self._next(dams) if "mat" in optional else []), "pedigree")}
        for name, columns in (("pe", classes), ("mpe", dams)):
            if name in optional:
                groups[f"(CO)VARIANCES_{name.upper()}"] = self._next(columns), "identity"
        self._groups(groups)

    def _pedigree(self) -> Tree:
        cards, details = self.cards, self.details
        if not details.get("FILE"):
            return {"founders": True}
        positions = [
            str(column) for column in (*cards.counts(details.get("FILE_POS", ["1", "2", "3"])), 0, 0, 0, 0, 0, 0)
        ]
        pedigree = {"file": cards.file(details["FILE"][0]), "header": False, "unknown": ["0"], "rounded": True}
        pedigree |= {
            key: column for key, column in zip(("animal", "sire", "dam", "nurse", "birth"), positions) if column != "0"
        }
        pedigree |= {
            "skip": cards.counts(details.get("SKIP_HEADER", ["0"]), 1)[0],
            "depth": cards.counts(details.get("PED_DEPTH", ["3"]), 1)[0] or None,
        }
        how, *rest = details.get("INBREEDING", ["pedigree"])
        if how == "file" and rest:
            pedigree["inbreeding_file"] = cards.file(rest[0])
        elif how not in ("pedigree", "no-inbreeding"):
            raise cards.refuse(f"INBREEDING {how} is not supported. Choose from pedigree, no-inbreeding and file NAME.")
        if "GEN_INT" in details and "UPG_TYPE" in details:
            journal.warn(
                f"{cards.path}: GEN_INT is not used to estimate birth years; an animal without one gets no "
                "group by year."
            )
        return (
            pedigree
            | {"inbreeding": how != "no-inbreeding"}
            | ({"groups": self._parent_groups(positions)} if "UPG_TYPE" in details else {})
        )

    def _parent_groups(self, positions: list[str]) -> Tree:
        how, *cuts = self.details["UPG_TYPE"]
        forms: dict[str, Tree] = {
            "in_pedigrees": {"prefix": "-"},
            "yob": {"by": [positions[4]], "cuts": [self.cards.number(cut) for cut in cuts]},
            "group": {"by": [positions[5]] * 2},
            "group_unisex": {"by": [positions[5]]},
            "group_sex": {"by": positions[5:7]},
        }
        if how not in forms or "0" in forms[how].get("by", []):
            raise self.cards.refuse(
                f"UPG_TYPE {how} is not supported, or FILE_POS lacks its column. {suggestion(how, forms)}"
            )
        return forms[how]
