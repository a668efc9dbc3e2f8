"""The OPTION lines about genotypes, as keys of ``genotypes``."""

from pathlib import Path

from vcest.params.blupf90.syntax import Option, ParFile, Tree
from vcest.runtime import journal

_NUMBERS = {
    "AlphaBeta": ("alpha", "blend"),
    "GammaDelta": ("gamma", "delta"),
    "TauOmega": ("tau", "omega"),
    "minfreq": ("min_maf",),
    "callrate": ("min_call_rate",),
    "callrateAnim": ("min_animal_call_rate",),
    "thrStopCorAG": ("min_correlation",),
}
"""Options whose values are those of these keys."""

_FROM_FILE = "file"
_FREQUENCIES: dict[str, object] = {"0": _FROM_FILE, "1": 0.5, "2": "observed"}
_CHOICES: dict[str, tuple[str, dict[str, object]]] = {
    "tunedG": ("tune", {"0": "none", "1": "unit", "2": "means", "3": "shift", "4": "fst"}),
    "whichG": ("method", {"1": "vanraden1", "2": "vanraden2"}),
    "whichScale": ("scale", {"1": "expected", "2": "trace"}),
    "whichfreq": ("frequencies", _FREQUENCIES),
    "whichfreqScale": ("scale_frequencies", _FREQUENCIES),
    "verify_parentage": ("remove", {"0": [], "1": [], "2": [], "3": ["conflicts"]}),
}
"""Options that choose by number: their key, and its value for each number."""

_SAVED_MATRICES = {"readG": ("G", "G"), "readGInverse": ("Ginv", "Gi"), "readGimA22i": ("GimA22i", "GimA22i")}
"""Options that read a matrix: what it holds, and its file unless they name another."""

OF_POSTGS = ("snp_p_value", "windows_variance", "Manhattan_plot", "Manhattan_plot_R")
"""Options that ask for marker effects."""

VALUES_NEEDED = {
    **{name: len(keys) for name, keys in _NUMBERS.items()},
    **dict.fromkeys(_CHOICES, 1),
    **dict.fromkeys(["SNP_file", "weightedG", "FreqFile", "apy", "monomorphic", "exclusion_threshold", "sex_chr"], 1),
    **dict.fromkeys(["no_quality_control", "no_tunedG_first", "omit_ainv", "map_file", "chrinfo"], 0),
    **dict.fromkeys(["excludeCHR", "missingAIPL", *_SAVED_MATRICES], 0),
    "PLINK_file": 1,
}

_BLUPF90_DEFAULTS = {
    "min_maf": 0.05,
    "min_animal_call_rate": 0.9,
    "remove": ["conflicts"],
    "scale_frequencies": "observed",
    "a22_inbreeding": True,
    "as_pregs": True,
}
_NO_QUALITY_CONTROL = {
    "min_maf": 0,
    "min_call_rate": 0,
    "min_animal_call_rate": 0,
    "remove": [],
    "keep_monomorphic": True,
}

# The columns of an XrefID file.
_ORIGINAL_ID_COLUMN = 2
_CORE_FLAG_COLUMN = 3


def apply_genomic_options(par: ParFile) -> None:
    """If the file names genotypes, fill their keys, and turn its pedigree effects into single-step or GBLUP."""
    keys: Tree = dict(_BLUPF90_DEFAULTS)
    for option in par.options:
        par.line = option.line
        with par.noting_problems():
            of_option = _keys_of(par, option)
            keys |= of_option
            par.places |= {f"genotypes.{key}": option.line for key in of_option}
    options = {option.name: option for option in par.options}  # the last of each name holds
    if "SNP_file" in options:
        _set_snp_file(par, options["SNP_file"])
    if "PLINK_file" in options:
        par.tree["genotypes"] = {"file": par.file(options["PLINK_file"].values[0].removesuffix(".bed") + ".bed")}
        if _is_renumbered(par):
            par.tree["genotypes"]["ids"] = _cross_reference(par, options["PLINK_file"])
    if "genotypes" not in par.tree:
        return

    for key in ("frequencies", "scale_frequencies"):
        if keys.get(key) == _FROM_FILE:
            keys[key] = par.file(options["FreqFile"].values[0] if "FreqFile" in options else "freqdata")
    if "no_quality_control" in options:
        keys |= _NO_QUALITY_CONTROL
    if "apy" in options:
        keys["apy"] = _apy_keys(par, options)
    relationship = "single_step"
    if "omit_ainv" in options:
        par.line = options["omit_ainv"].line
        if (keys.pop("tau", 1), keys.pop("omega", 1)) != (1, 0):
            raise par.refuse("OPTION omit_ainv is supported with 'OPTION TauOmega 1 0', which gives GBLUP. Add that.")
        keys["blend_genomic"] = True
        relationship = "genomic"

    genetic_groups = [group for group in par.tree["random"].values() if group["relationship"] == "pedigree"]
    if not genetic_groups:
        raise par.refuse("genotypes need a random effect with a pedigree type. Add one, or remove the SNP file.")
    for group in genetic_groups:
        group["relationship"] = relationship
    par.tree["genotypes"] |= keys
    for name in _SAVED_MATRICES:
        if name in options:
            _use_saved_matrix(par, options[name], wants_markers=any(name in options for name in OF_POSTGS))


def _use_saved_matrix(par: ParFile, option: Option, wants_markers: bool) -> None:
    """It has been tuned and blended already, and GimA22i has tau and omega in it too.

    postGSf90 reads G^-1 beside the SNP file only to save time. G is then built from the markers, and compared with it.
    """
    holds, usual_name = _SAVED_MATRICES[option.name]
    path = par.file(option.values[0] if option.values else usual_name)
    is_absent = not Path(path).exists() and not par.is_converted_alone
    if holds != "GimA22i" and (wants_markers or (is_absent and holds == "Ginv" and not option.values)):
        if is_absent:
            par.warn(f"{path} is not there, so G is built from the SNP file, with this file's options.", option.line)
        else:
            par.tree["genotypes"]["agrees_with"] = path
        return
    keys = par.tree["genotypes"]
    kept = ("apy",) if holds == "GimA22i" else ("apy", "tau", "omega", "a22_inbreeding", "min_correlation")
    par.tree["genotypes"] = {key: keys[key] for key in kept if key in keys} | {
        "matrix": path,
        "matrix_of": holds,
        "ids": keys.get("ids") or keys["file"],
        "tune": "none",
        "blend": 0,
    }


def _keys_of(par: ParFile, option: Option) -> Tree:
    """The keys that this option sets by itself, if any."""
    _, name, values = option
    if name in _NUMBERS:
        return dict(zip(_NUMBERS[name], map(par.number, values)))
    if name in _CHOICES:
        key, choices = _CHOICES[name]
        if values[0] not in choices:
            raise par.refuse(f"OPTION {name} {values[0]} is not supported. Choose from {', '.join(choices)}.")
        return {key: choices[values[0]]}
    if name == "no_tunedG_first":
        return {"tune_first": False}
    if name == "weightedG":
        return {"weights": par.file(values[0])}
    if name == "exclusion_threshold":
        return {"max_conflicts": par.number(values[0]) / 100}
    if name == "sex_chr":
        return {"sex_chromosomes": [f"{par.whole_number(values)}+"]}
    if name in ("map_file", "chrinfo"):
        return _map_keys(par, option)
    if name == "excludeCHR" and values:
        return {"exclude_chromosomes": values}
    if name == "missingAIPL":
        return {"missing": ["3", "4"]}
    if name == "monomorphic" and values[0] == "0":
        return {"keep_monomorphic": True}
    if name == "apy" and values[1:] != ["3", "core.eq.1"]:
        raise par.refuse(f"OPTION apy {' '.join(values)} is not supported. Use 'apy 1 3 core.eq.1'.")
    return {}


def _map_keys(par: ParFile, option: Option) -> Tree:
    """A map that is not there is passed over."""
    if option.values and (par.is_converted_alone or Path(par.file(option.values[0])).is_file()):
        return {"map": par.file(option.values[0])}
    journal.warn(f"{par.path}, line {option.line}: the file of OPTION {option.name} is not there, so no map is used.")
    return {}


def _is_renumbered(par: ParFile) -> bool:
    return bool(par.tree["blupf90"].get("coded"))


def _cross_reference(par: ParFile, snp_file: Option) -> str:
    snp_name, *others = snp_file.values
    return par.file(others[0] if others else f"{snp_name}_XrefID")


def _set_snp_file(par: ParFile, option: Option) -> None:
    """An application file knows the animals by the numbers in the XrefID file.

    A RENUMF90 file knows them by their original IDs, as the SNP file does. RENUMF90 writes the XrefID file anew,
    so one that lies there is left over from an earlier run, and its numbers mean nothing here.
    """
    par.line = option.line
    par.tree["genotypes"] = {"file": par.file(option.values[0])}
    par.places["genotypes"] = option.line
    if _is_renumbered(par):
        par.tree["genotypes"]["ids"] = _cross_reference(par, option)
    elif len(option.values) > 1:
        journal.note(f"{par.path}: the genotypes are matched by their original IDs, not through {option.values[1]}")


def _apy_keys(par: ParFile, options: dict[str, Option]) -> Tree:
    par.line = options["apy"].line
    if "SNP_file" in options:
        core = _cross_reference(par, options["SNP_file"])
    else:
        core = f"{par.tree['genotypes']['file']}_XrefID"
    if not Path(core).is_file():
        raise par.refuse(
            "OPTION apy reads the core from the third column of the XrefID file. Give that with OPTION SNP_file."
        )
    keys = {"core": core, "flag_column": _CORE_FLAG_COLUMN}
    if not _is_renumbered(par):
        keys["id_column"] = _ORIGINAL_ID_COLUMN
    return keys
