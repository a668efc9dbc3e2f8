"""The sections about how each job is done and reported."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, ValidationInfo, model_validator

from vcest.params.schema.roles import Role
from vcest.params.schema.section import Count, File, Names, Positive, Section, Seed, as_list, locate


def _choice_or_file(value: Any, info: ValidationInfo) -> Any:
    is_file = isinstance(value, str | Path) and value not in ("recorded", "sires", "none")
    return locate(Path(value), info) if is_file else value


class Reml(Section):
    """How the (co)variances are estimated, and which functions of them are reported."""

    engine: Literal["auto", "sparse", "canonical", "spectral", "dense", "factors", "monte_carlo"] = "auto"
    samples: Annotated[int, Field(ge=2)] | None = None
    mc_limit: Annotated[float, Field(gt=0, le=1)] | None = None
    seed: Seed = 1
    scale: Literal["auto", "traits", "components"] = "auto"
    solver: Literal["direct", "pcg"] = "direct"
    derived: Annotated[dict[str, str], Role.WHAT_IS_WRITTEN] = {}
    update: Literal["augmented", "standard", "em"] = "augmented"
    max_iterations: Annotated[Count | None, Role.WHEN_IT_STOPS] = None
    tolerance: Positive | None = None
    restarts: Annotated[int, Field(ge=0)] | None = None
    most_tested: Annotated[int, Field(ge=0), Role.WHAT_IS_WRITTEN] = 200


class Gibbs(Section):
    """How many chains are run, and for how long."""

    chains: Annotated[int, Field(ge=1, le=1000)] = 4
    iterations: Annotated[Count | None, Role.WHEN_IT_STOPS] = None
    burn_in: Annotated[int, Field(ge=0)] | None = None
    thin: Count | None = None
    seed: Seed = 1
    ess: Annotated[int, Field(ge=0), Role.WHEN_IT_STOPS] = 400
    max_iterations: Annotated[Count, Role.WHEN_IT_STOPS] = 1_000_000
    hold_variances: bool = False


class Blup(Section):
    """How the mixed model equations (MME) are solved, and whether marker effects are wanted."""

    solver: Literal["auto", "direct", "pcg"] = "auto"
    engine: Literal["auto", "sparse", "canonical", "spectral", "dense"] = "auto"
    single_step: Literal["auto", "regular", "extended", "iterative", "markers"] = "auto"
    max_iterations: Count = 10_000
    tolerance: Positive = 1e-4
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    start: File | None = None
    marker_effects: bool = False
    window: Count = 20
    reweight: Annotated[int, Field(ge=0, le=20), Role.VARIANT_OF_G] = 0
    residuals: bool = False
    outlier_limit: Positive = 4.0

    @property
    def wants_markers(self) -> bool:
        return self.marker_effects or self.reweight > 0


class Reliability(Section):
    """How the prediction error variances (PEV) and reliabilities are computed."""

    method: Literal["auto", "exact", "approximate"] = "auto"
    denominator: Literal["pedigree", "h"] = "h"
    groups: Names = ()
    first_step: Literal["auto", "exact", "linear"] = "auto"
    pedigree_reliabilities: File | None = None
    sample: Annotated[int, Field(ge=0)] | None = None
    draws: Count | None = None
    seed: Seed = 1
    at: dict[str, Annotated[tuple[FiniteFloat, ...], BeforeValidator(as_list)]] = {}
    engine: Literal["auto", "sparse", "canonical", "dense"] = "auto"


class Scan(Section):
    """A QTL scan: its positions or windows of markers, and the bootstrap for its thresholds."""

    positions: File | None = None
    window: Count | None = None
    step: Count | None = None
    classes: Names = Field((), alias="class")
    truncate: Annotated[float, Field(ge=0, lt=1)] = 0.0
    bootstrap: Annotated[int, Field(ge=0)] = 0
    seed: Seed = 1
    plot: bool = True


class Gwas(Section):
    """How the markers are tested one by one."""

    method: Literal["auto", "exact", "sampled"] = "auto"
    engine: Literal["auto", "sparse", "canonical", "dense"] = "auto"
    leave_out_chromosome: bool = False
    draws: Annotated[int, Field(ge=16)] = 128
    seed: Seed = 1
    plot: bool = True


class Base(Section):
    """Some animals, such as the genetic base: a file of IDs, years of birth, or records with certain values."""

    short_for = "file"
    file: File | None = None
    column: str | None = None
    values: Names = ()
    range: tuple[FiniteFloat, FiniteFloat] | None = None
    birth: Annotated[tuple[int, ...], BeforeValidator(as_list)] = ()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("file", "column", "birth")
        self.only_one("file", "values", "range", "birth")
        return self


class Reference(Section):
    """The reference population: the animals whose own records are kept out of the marker effects."""

    without: Base
    traits: Names = ()


class Proofs(Section):
    """Which animals get de-regressed proofs: a keyword, or a file of IDs."""

    animals: Annotated[Literal["recorded", "sires", "none"] | Path, BeforeValidator(_choice_or_file)] = "recorded"


class Validation(Section):
    """Validation by the LR method: where the data are cut, and which animals are compared."""

    column: str | None = None
    cut: str | None = None
    focal: File | None = None
    genotyped: bool = False
    seed: Seed = 1


class Blupf90(Section):
    """What a translated BLUPF90 parameter file asks of the output."""

    layout: Annotated[bool, Role.MODEL] = False
    coded: Annotated[bool, Role.MODEL] = False
    standard_errors: bool = False
    files: Annotated[tuple[Literal["yhat_residual", "snp_sol", "final_solutions"], ...], BeforeValidator(as_list)] = ()
    accuracy_effects: Annotated[tuple[Count, ...], BeforeValidator(as_list)] = ()
    accuracy_scale: Literal["reliability", "accuracy", "bif"] = "reliability"
    accuracy_inbreeding: bool = True
    wants_reml: bool = False
