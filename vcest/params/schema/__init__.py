"""The keys of the parameter file, as frozen objects. Short forms are expanded as they are read."""

from vcest.params.schema.data import Data, DerivedColumn, TableFile
from vcest.params.schema.genotypes import ApySettings, Genotypes
from vcest.params.schema.methods import (
    Base,
    Blup,
    Blupf90,
    Gibbs,
    Gwas,
    Proofs,
    Reference,
    Reliability,
    Reml,
    Scan,
    Validation,
)
from vcest.params.schema.origin import Provenance
from vcest.params.schema.outside import Outside
from vcest.params.schema.parameters import MOST_TRAITS, Parameters
from vcest.params.schema.pedigree import Metafounders, ParentGroups, PedigreeFile
from vcest.params.schema.section import MisplacedError, Section
from vcest.params.schema.terms import (
    Covariance,
    Prior,
    RandomGroup,
    RelationshipSpec,
    Residual,
    StructureSpec,
    TermSpec,
    Trait,
)

__all__ = [
    "MOST_TRAITS",
    "ApySettings",
    "Base",
    "Blup",
    "Blupf90",
    "Covariance",
    "Data",
    "DerivedColumn",
    "Genotypes",
    "Gibbs",
    "Gwas",
    "Metafounders",
    "MisplacedError",
    "Outside",
    "Parameters",
    "ParentGroups",
    "PedigreeFile",
    "Prior",
    "Proofs",
    "Provenance",
    "RandomGroup",
    "Reference",
    "RelationshipSpec",
    "Reliability",
    "Reml",
    "Residual",
    "Scan",
    "Section",
    "StructureSpec",
    "TableFile",
    "TermSpec",
    "Trait",
    "Validation",
]
