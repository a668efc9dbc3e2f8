"""RENUMF90's parameter file. Effects get the numbers that it would give them."""

from dataclasses import dataclass

from vcest.params.blupf90.model_keys import (
    MATRIX_TYPES,
    NUMBERED_LEVELS,
    Columns,
    Effect,
    add_random_group,
    class_kind,
    effect_terms,
    only_where,
    set_pedigree,
    start_tree,
    terms_of,
)
from vcest.params.blupf90.renum_pedigree import pedigree_keys
from vcest.params.blupf90.syntax import Matrix, ParFile, Tree
from vcest.params.schema.parameters import MOST_TRAITS
from vcest.runtime.errors import suggestion

_HEAD = ("COMBINE", "DATAFILE", "SKIP_HEADER", "TRAITS", "FIELDS_PASSED", "WEIGHT", "RESIDUAL_VARIANCE", "EFFECT")
_OF_ANIMALS = ("OPTIONAL", "FILE", "SNP_FILE", "PLINK_FILE", "UPG_TYPE")
_OF_PEDIGREE_FILES = ("SKIP_HEADER", "FILE_POS", "PED_DEPTH", "GEN_INT", "REC_SEX", "INBREEDING")
_DETAILS = (
    "NESTED",
    "FIXED_REGRESSION",
    "RANDOM",
    *_OF_ANIMALS,
    *_OF_PEDIGREE_FILES,
    "RANDOM_REGRESSION",
    "RR_POSITION",
)
_MATRICES = ("(CO)VARIANCES", "(CO)VARIANCES_PE", "(CO)VARIANCES_MPE")
KEYWORDS = (*_HEAD, *_DETAILS, *_MATRICES)

_DEFAULT_VARIANCE = 1.0
_DEFAULT_COVARIANCE = 0.1


def read_renum(par: ParFile) -> None:
    """Fill ``par.tree`` from all but the options."""
    combined: Tree = {}
    while par.take("COMBINE"):
        combined |= _combination(par)
    par.expect("DATAFILE", "data")
    data = par.file(par.words()[0])
    skip = par.whole_number(par.words()) if par.take("SKIP_HEADER") else 0
    par.expect("TRAITS", "traits")
    observed = par.whole_numbers(par.words())
    if len(observed) > MOST_TRAITS:
        raise par.refuse(f"more than {MOST_TRAITS} traits. Check the line.")
    optional: dict[str, list[str]] = {"FIELDS_PASSED": [], "WEIGHT": []}
    while keyword := par.take_any(list(optional)):
        optional[keyword] = par.words(optional=True)
    weights = par.whole_numbers(optional["WEIGHT"])
    start_tree(par, data, observed, weights)
    par.tree["data"] |= {"skip": skip, "derived": combined} | par.separator_keys(data, 2, skip)
    par.expect("RESIDUAL_VARIANCE", "residual")
    par.tree["residual"] = {"covariance": par.matrix(len(observed)), "keep_zeros": True}

    blocks: list[_EffectBlock] = []
    while par.has_more:
        with par.noting_problems(resume_at="EFFECT"):
            if par.take("COMBINE"):
                combined |= _combination(par)
                continue
            par.expect("EFFECT")
            block = _EffectBlock(par, blocks[-1].next_number if blocks else 1)
            block.add_to_model()
            blocks.append(block)
    for block in blocks:
        block.refuse_unused()
    par.coded_columns = _coded_columns([*observed, *weights], blocks) + optional["FIELDS_PASSED"]


def _coded_columns(first: Columns, blocks: list["_EffectBlock"]) -> list[str]:
    """Those of renf90.dat: after the traits and the weights come the regressions' covariates, and then the effects."""
    columns = list(first)
    for block in blocks:
        columns += block.regression_columns
    for block in blocks:
        columns += block.effect_columns
    return [str(column) for column in columns if column]


def _combination(par: ParFile) -> Tree:
    new, *parts = par.whole_numbers(par.words())
    return {str(new): {"join": [str(part) for part in parts]}}


@dataclass(frozen=True)
class _RandomGroup:
    """Effects that share one (co)variance matrix."""

    effects: list[Effect]
    relationship: str | Tree


class _EffectBlock:
    """An EFFECT with the keywords under it. Regression coefficients and OPTIONAL make it several numbered effects."""

    def __init__(self, par: ParFile, first_number: int) -> None:
        self.next_number = first_number
        self._par = par
        self._traits = len(par.tree["traits"])
        columns, kind = self._columns_and_type(par.words(), ("cross alpha", "cross numer", "cross", "cov"))
        self.effect_columns: list[int | str] = list(dict.fromkeys(columns))
        self.regression_columns: list[int] = []
        self._lines: dict[str, int] = {}
        self._details = self._read_details()
        self._check_regression(kind)
        self._is_covariate = kind == "cov"

        self._classes: Columns = columns
        self._covariates: list[Columns] = []  # for each regression coefficient
        if kind == "cov":
            self._covariates.append(columns)
            nesting = [0] * self._traits
            if "NESTED" in self._details:
                nesting, kind = self._columns_and_type(self._details["NESTED"], ("alpha", "numer"))
            self._classes = only_where(columns, nesting)
            self.effect_columns += dict.fromkeys(self._classes)
        else:
            self.regression_columns = par.whole_numbers(self._details.get("RR_POSITION", ["0"]))
            for position in self.regression_columns:
                self._covariates.append(only_where(columns, [position] * self._traits))
        self._class_keys = NUMBERED_LEVELS if "numer" in kind else {}

    def add_to_model(self) -> None:
        """Enter the effects among the fixed terms or the random groups, and read their (co)variances."""
        if "RANDOM" not in self._details:
            self._par.tree["fixed"] += terms_of(self._numbered_effects(self._classes, self._class_keys))
            return
        kind = self._details["RANDOM"][0].lower()
        if kind in MATRIX_TYPES and self._details.get("FILE"):
            relationship = {MATRIX_TYPES[kind]: self._par.file(self._details["FILE"][0])}
            effects = self._numbered_effects(self._classes, self._class_keys)
            self._add_groups({"(CO)VARIANCES": _RandomGroup(effects, relationship)})
        elif kind.startswith("diag"):
            effects = self._numbered_effects(self._classes, self._class_keys)
            self._add_groups({"(CO)VARIANCES": _RandomGroup(effects, "identity")})
        elif kind in ("animal", "sire") and any(self._classes):
            self._add_animal_effect(sire_model=kind == "sire")
        else:
            self._par.line = self._lines["RANDOM"]
            raise self._par.refuse(
                f"RANDOM {kind} is not supported here. Use diagonal, animal or sire, or user_file with its FILE."
            )

    def _columns_and_type(self, words: list[str], kinds: tuple[str, ...]) -> tuple[list[int], str]:
        columns = self._par.columns(words, self._traits)
        kind = class_kind(words[self._traits :])
        if kind.startswith("cov "):
            kind = "cov"
        if "alpha" in kinds:
            kind = kind.removeprefix("cross ")
        if kind not in kinds:
            raise self._par.refuse(
                f"after {self._traits} column(s) comes the type, and '{kind}' is none. {suggestion(kind, kinds)}"
            )
        return columns, kind

    def _read_details(self) -> dict[str, list[str]]:
        """The words under each keyword that follows the EFFECT."""
        details: dict[str, list[str]] = {}
        while keyword := self._par.take_any(_DETAILS):
            words = self._par.words(optional=keyword in ("FILE", "OPTIONAL", "GEN_INT", "REC_SEX"))
            if keyword == "UPG_TYPE" and words == ["yob"]:
                words += self._par.words()  # the years at which groups are cut
            if details.get(keyword, words) != words:
                self._warn_of_repeat(keyword)
            details[keyword] = words
            self._lines[keyword] = self._par.line
        return details

    def _warn_of_repeat(self, keyword: str, remedy: str = "Remove one") -> None:
        self._par.warn(
            f"this effect has {keyword} twice. This one holds, and the one on line {self._lines[keyword]} is passed "
            f"over. {remedy}."
        )

    def refuse_unused(self) -> None:
        """Each keyword that means nothing under an effect of this kind. Call it when all effects are read.

        Files often name the pedigree under a diagonal effect too, and nothing is lost if another effect uses it.
        """
        relationship = self._details.get("RANDOM", [""])[0].lower()
        needs = {"RR_POSITION": "a cross effect"} if self._is_covariate else {"NESTED": "a cov effect"}
        if relationship not in ("animal", "sire"):
            needs |= dict.fromkeys(_OF_ANIMALS, "RANDOM animal")
        if relationship in MATRIX_TYPES:
            del needs["FILE"]
        for keyword, needed in needs.items():
            if not self._details.get(keyword):
                continue
            problem = f"{keyword} has no effect, since it needs {needed}."
            remedy = f"Correct the effect, or remove {keyword}."
            if keyword == "FILE" and relationship.startswith("diag") and "pedigree" in self._par.tree:
                self._par.warn(f"{problem} {remedy}", self._lines[keyword])
            else:
                self._par.refuse_to_ignore(problem, remedy, self._lines[keyword])

    def _check_regression(self, kind: str) -> None:
        for keyword in ("FIXED_REGRESSION", "RANDOM_REGRESSION"):
            if keyword not in self._details:
                continue
            if self._details[keyword][0] != "data" or "RR_POSITION" not in self._details or kind == "cov":
                raise self._par.refuse(
                    f"{keyword} is supported as 'data' with RR_POSITION, on a cross effect. "
                    "Put the polynomials in the data."
                )

    def _numbered_effects(self, classes: Columns, class_keys: Tree) -> list[Effect]:
        """An effect for each regression coefficient. They take the next numbers."""
        effects = []
        for covariates in self._covariates:
            effects.append(effect_terms(self.next_number, classes, covariates, class_keys))
            self.next_number += 1
        return effects

    def _add_animal_effect(self, sire_model: bool) -> None:
        """The direct effect, followed by those under OPTIONAL in the order mat, pe, mpe. IDs are always text."""
        par = self._par
        optional = {word.lower() for word in self._details.get("OPTIONAL", [])}
        unsupported = optional - {"pe", "mat", "mpe"}
        if unsupported:
            raise par.refuse(f"OPTIONAL {min(unsupported)} is not supported. Choose from pe, mat and mpe.")
        animals = self._classes
        dams = only_where(animals, ["dam"] * self._traits)
        if optional & {"mat", "mpe"}:
            animal_column = next(column for column in animals if column)
            par.tree["data"]["derived"]["dam"] = {"dam_of": str(animal_column)}
            self.effect_columns.append("dam")
        if "SNP_FILE" in self._details:
            par.tree["genotypes"] = {"file": par.file(self._details["SNP_FILE"][0])}
        if "PLINK_FILE" in self._details:
            par.tree["genotypes"] = {"file": par.file(self._details["PLINK_FILE"][0].removesuffix(".bed") + ".bed")}
        pedigree = pedigree_keys(par, self._details)
        if sire_model:
            pedigree |= {"sire_model": True, "inbreeding": False}
        if "mat" in optional:
            pedigree["phantom_dams"] = "recorded"
        set_pedigree(par, pedigree)

        genetic = self._numbered_effects(animals, {})
        if "mat" in optional:
            genetic += self._numbered_effects(dams, {})
        groups = {"(CO)VARIANCES": _RandomGroup(genetic, "pedigree")}
        if "pe" in optional:
            groups["(CO)VARIANCES_PE"] = _RandomGroup(self._numbered_effects(animals, {}), "identity")
        if "mpe" in optional:
            groups["(CO)VARIANCES_MPE"] = _RandomGroup(self._numbered_effects(dams, {}), "identity")
        self._add_groups(groups)

    def _add_groups(self, groups: dict[str, _RandomGroup]) -> None:
        """``groups`` are keyed by the keyword of their matrix, which may be left out."""
        par = self._par
        matrices: dict[str, Matrix] = {}
        while keyword := par.take_any(_MATRICES):
            if keyword not in groups:
                raise par.refuse(f"{keyword} has no effect to belong to. Name that under OPTIONAL, or remove this.")
            matrix = par.matrix(len(groups[keyword].effects) * self._traits)
            if matrices.get(keyword, matrix) != matrix:
                lacking = [other for other in groups if other not in matrices]
                self._warn_of_repeat(keyword, f"Remove one, or call it {lacking[0]}" if lacking else "Remove one")
            matrices[keyword] = matrix
            self._lines[keyword] = par.line
        for keyword, group in groups.items():
            order = len(group.effects) * self._traits
            add_random_group(par, group.effects, matrices.get(keyword) or _default_matrix(order), group.relationship)
            if keyword not in matrices:
                problem = (
                    f"this effect has no {keyword}, and RENUMF90's variances of {_DEFAULT_VARIANCE:g} and covariances "
                    f"of {_DEFAULT_COVARIANCE:g} are only a start for reml or gibbs."
                )
                section = f"random.{terms_of(group.effects)[0]['name']}"
                par.add_start_value(section, problem, "Add the matrix, or pass --variances.", self._lines["RANDOM"])


def _default_matrix(order: int) -> Matrix:
    return [[_DEFAULT_VARIANCE if i == j else _DEFAULT_COVARIANCE for j in range(order)] for i in range(order)]
