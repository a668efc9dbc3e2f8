"""OPTION lines. One that would change the results is translated or refused; the rest are noted and passed over."""

import re
from pathlib import Path

from vcest.params.blupf90.cards import Cards, Tree
from vcest.runtime import journal
from vcest.runtime.errors import suggestion

_SPEED = """alpha_size max_string_readline max_field_readline use_yams blksize fact_once conv_crit solv_method r_factor
    method EM-REML num_threads num_threads_pcg maxsnp remove_all_missing thrStopCorAG thrWarnCorAG thrCorAG origID
    fastread nthreads tol prior_solutions cont_sol maxrounds msg plot outparent_progeny""".split()  # noqa: SIM905
_OUTPUT = """residual store_accuracy acctype correct_accuracy_by_inbreeding_direct store_pev_pec
    include_effects minmaxrr cumulative include_pev saveG saveGInverse saveA22 saveA22Inverse saveHinv
    saveAinv saveAscii saveGOrig saveA22Orig saveHinvOrig saveAinvOrig saveCleanSNPs saveDiagGOrig map_file
    chrinfo out_se_covar_function samples_se_covar_function plotpca""".split()  # noqa: SIM905
_NUMBERS = {
    "AlphaBeta": ("alpha", "blend"),
    "GammaDelta": ("gamma", "delta"),
    "TauOmega": ("tau", "omega"),
    "minfreq": ("min_maf",),
    "callrate": ("min_call_rate",),
    "callrateAnim": ("min_animal_call_rate",),
}
_CHOICES: dict[str, tuple[str, dict[str, object]]] = {
    "tunedG": ("tune", {"0": "none", "1": "unit", "2": "means", "3": "shift", "4": "fst"}),
    "whichG": ("method", {"1": "vanraden1", "2": "vanraden2"}),
    "whichScale": ("scale", {"1": "expected", "2": "trace"}),
    "whichfreq": ("frequencies", {"0": "file", "1": 0.5, "2": "observed"}),
    "whichfreqScale": ("scale_frequencies", {"0": "file", "1": 0.5, "2": "observed"}),
    "verify_parentage": ("remove", {"0": [], "1": [], "2": [], "3": ["conflicts"]}),
}
_OTHERS = (
    "missing",
    "sol",
    "se_covar_function",
    "SNP_file",
    "no_quality_control",
    "no_tunedG_first",
    "weightedG",
    "FreqFile",
    "apy",
    "omit_ainv",
    "monomorphic",
    "exclusion_threshold",
)
_DEFAULTS = {
    "min_maf": 0.05,
    "min_animal_call_rate": 0.9,
    "remove": ["conflicts"],
    "scale_frequencies": "observed",
    "a22_inbreeding": True,
}


def apply_options(cards: Cards) -> None:
    options, chip = {}, dict(_DEFAULTS)
    for line, words in cards.options:
        cards.line, name, values = line, (words or [""])[0], words[1:]
        options[name] = cards.line, values
        if name in _NUMBERS:
            chip |= dict(zip(_NUMBERS[name], map(cards.number, _arguments(cards, name, values, len(_NUMBERS[name])))))
        elif name in _CHOICES:
            key, choices = _CHOICES[name]
            if _arguments(cards, name, values, 1)[0] not in choices:
                raise cards.refuse(f"OPTION {name} {values[0]} is not supported. Choose from {', '.join(choices)}.")
            chip[key] = choices[values[0]]
        elif name in _OTHERS:
            _apply(cards, name, values, chip)
        elif name not in _SPEED + _OUTPUT:
            hint = suggestion(name, [*_NUMBERS, *_CHOICES, *_OTHERS])
            raise cards.refuse(
                f"OPTION {name} is not supported, and may change the results. Remove it to run without. {hint}"
            )
    for names, tell, why in (
        (_SPEED, journal.note, "they do not change the results"),
        (_OUTPUT, journal.warn, "their files are not written"),
    ):
        if passed := [name for name in options if name in names]:
            tell(f"{cards.path}: passing over these options; {why}: {', '.join(passed)}")
    if "genotypes" in cards.tree:
        _finish_genotypes(cards, chip, options)


def _arguments(cards: Cards, name: str, values: list[str], count: int) -> list[str]:
    if len(values) < count:
        raise cards.refuse(f"OPTION {name} needs {count} value(s) on its line. Add them.")
    return values


def _apply(cards: Cards, name: str, values: list[str], chip: Tree) -> None:
    tree = cards.tree
    _arguments(
        cards,
        name,
        values,
        {"no_quality_control": 0, "no_tunedG_first": 0, "omit_ainv": 0, "se_covar_function": 2}.get(name, 1),
    )
    if name == "missing":
        tree["data"]["missing_traits"] = [f"{cards.number(values[0]):.15g}"]
    elif name == "sol":
        tree["blupf90"]["standard_errors"] = values[0] == "se"
    elif name == "se_covar_function":
        formula = re.sub(r"\b[GR](_\d+)+\b", lambda found: _component(cards, found[0]), "".join(values[1:]))
        tree.setdefault("reml", {}).setdefault("derived", {})[values[0]] = formula
        cards.places[f"reml.derived.{values[0]}"] = cards.line
    elif name == "SNP_file":
        tree["genotypes"] = {
            "file": cards.file(values[0]),
            "ids": cards.file((values[1:] or [f"{values[0]}_XrefID"])[0]),
        }
        cards.places["genotypes"] = cards.line
    elif name == "no_tunedG_first":
        chip["tune_first"] = False
    elif name == "weightedG":
        chip["weights"] = cards.file(values[0])
    elif name == "exclusion_threshold":
        chip["max_conflicts"] = cards.number(values[0]) / 100
    elif (name == "monomorphic" and values[0] != "1") or (name == "apy" and values[1:] != ["3", "core.eq.1"]):
        raise cards.refuse(
            f"OPTION {name} {' '.join(values)} is not supported. Use 'monomorphic 1' or 'apy 1 3 core.eq.1'."
        )


def _component(cards: Cards, name: str) -> str:
    kind, *numbers = name.split("_")
    if kind == "R" and len(numbers) == 2:
        return f"residual[{numbers[0]},{numbers[1]}]"
    for group, keys in cards.tree["random"].items():
        if kind == "G" and len(numbers) == 4 and set(numbers[:2]) <= {term["name"] for term in keys["terms"]}:
            return f"'{group}'[{numbers[0]}.{numbers[2]},{numbers[1]}.{numbers[3]}]"
    raise cards.refuse(f"{name} is no (co)variance of this model. Write G_effect_effect_trait_trait or R_trait_trait.")


def _finish_genotypes(cards: Cards, chip: Tree, options: dict[str, tuple[int, list[str]]]) -> None:
    tree, kind = cards.tree, "single_step"
    for key in ("frequencies", "scale_frequencies"):
        if chip.get(key) == "file":
            chip[key] = cards.file(options.get("FreqFile", (0, ["freqdata"]))[1][0])
    if "no_quality_control" in options:
        chip |= {"min_maf": 0, "min_call_rate": 0, "min_animal_call_rate": 0, "remove": []}
    if "apy" in options:
        cards.line, core = options["apy"][0], tree["genotypes"].get("ids", "")
        if not Path(core).is_file():
            raise cards.refuse(
                "OPTION apy reads the core from the third column of the XrefID file. Give that with OPTION SNP_file."
            )
        chip["apy"] = {"core": core, "flag_column": 3}
    if "omit_ainv" in options:
        cards.line = options["omit_ainv"][0]
        if (chip.pop("tau", 1), chip.pop("omega", 1)) != (1, 0):
            raise cards.refuse("OPTION omit_ainv is supported with 'OPTION TauOmega 1 0', which gives GBLUP. Add that.")
        chip["blend_genomic"], kind = True, "genomic"
    related = [group for group in tree["random"].values() if group["relationship"] == "pedigree"]
    if not related:
        raise cards.refuse("genotypes need a random effect with a pedigree type. Add one, or remove the SNP file.")
    for group in related:
        group["relationship"] = kind
    tree["genotypes"] |= chip
