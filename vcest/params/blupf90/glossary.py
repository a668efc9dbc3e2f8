"""Messages name the keys of YAML. This tells the user of a BLUPF90 file what they are in that file."""

import re

from vcest.params.schema.data import Data
from vcest.params.schema.genotypes import Genotypes
from vcest.params.schema.methods import Blup, Gibbs, Reml
from vcest.params.schema.pedigree import PedigreeFile
from vcest.params.schema.section import Section
from vcest.params.schema.terms import Residual

_SECTIONS: dict[str, type[Section]] = {
    "data": Data,
    "pedigree": PedigreeFile,
    "genotypes": Genotypes,
    "residual": Residual,
    "reml": Reml,
    "gibbs": Gibbs,
    "blup": Blup,
}
_KEY = re.compile(r"(?<![\w./-])(traits\.\d+\.levels|[a-z]+(?:\.[a-z_]+)+)(:?)")
_OPENING = "With a BLUPF90 file,"

_WITHOUT_MATRIX = ", whose markers are not used if OPTION readG, readGInverse or readGimA22i is there too"

_OPTIONS = {
    "data.missing": "missing, for traits alone",
    "data.missing_traits": "missing",
    "residual.by": "hetres_int",
    "residual.log_linear": "hetres_pos",
    "genotypes.file": f"SNP_file{_WITHOUT_MATRIX}",
    "genotypes.min_correlation": "thrStopCorAG",
    "genotypes.apy": "apy",
    "genotypes.alpha": "AlphaBeta",
    "genotypes.blend": "AlphaBeta, its second value",
    "genotypes.tau": "TauOmega",
    "genotypes.omega": "TauOmega, its second value",
    "genotypes.tune": "tunedG",
    "genotypes.frequencies": "whichfreq",
    "genotypes.scale": "whichScale",
    "genotypes.map": "map_file",
    "genotypes.min_maf": "minfreq",
    "genotypes.min_call_rate": "callrate",
    "genotypes.min_animal_call_rate": "callrateAnim",
    "genotypes.max_conflicts": "exclusion_threshold",
    "genotypes.sex_chromosomes": "sex_chr",
    "reml.derived": "se_covar_function",
}
_RENUM_KEYWORDS = {
    "data.skip": "SKIP_HEADER after DATAFILE",
    "pedigree.skip": "SKIP_HEADER after FILE",
    "pedigree.header": "false already, and FILE_POS has the columns",
    "pedigree.animal": "the first item of FILE_POS",
    "pedigree.birth": "the fifth item of FILE_POS",
    "pedigree.depth": "PED_DEPTH",
    "pedigree.groups": "UPG_TYPE",
    "pedigree.groups.prefix": "set by UPG_TYPE in_pedigrees",
    "genotypes.file": f"SNP_FILE{_WITHOUT_MATRIX}",
}


def glossed(message: str, is_application: bool) -> str:
    """The message, followed by the keyword or the option for each key in it. Other keys can be given by --set."""
    if _OPENING in message:  # a job inside another has done it
        return message
    equivalents = {}
    others = []
    for key, colon in _KEY.findall(message):
        equivalent = _equivalent(key, is_application)
        if equivalent:
            equivalents[key] = f"{key} is {equivalent}"
        elif not colon and _is_key(key):  # before a colon, it is the place of the fault and no remedy
            others.append(key)
    if equivalents:
        message += f" {_OPENING} {'; '.join(equivalents.values())}."
    if others:
        message += f" {'For the rest,' if equivalents else _OPENING} write --set {others[0]}=VALUE on the command line."
    return message


def _equivalent(key: str, is_application: bool) -> str | None:
    if key.startswith("traits."):
        return "OPTION cat" if key.endswith(".levels") else None
    if key in _RENUM_KEYWORDS and not is_application:
        return _RENUM_KEYWORDS[key]
    if key in _OPTIONS:
        return f"OPTION {_OPTIONS[key]}"
    return "WEIGHT(S)" if key == "data.weight" else None


def _is_key(key: str) -> bool:
    """Whether these words are a key, and not a file's name such as pedigree.txt."""
    section, name, *_ = key.split(".")
    return section in _SECTIONS and name in _SECTIONS[section].model_fields
