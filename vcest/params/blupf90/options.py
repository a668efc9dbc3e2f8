"""OPTION lines. One that would change the results is translated or refused; the rest are noted and passed over."""

import re

from vcest.params.blupf90 import genomic_options
from vcest.params.blupf90.syntax import Option, ParFile
from vcest.runtime import journal
from vcest.runtime.errors import suggestion

_FOR_SPEED = """alpha_size max_string_readline max_field_readline use_yams blksize fact_once conv_crit solv_method
    r_factor method EM-REML num_threads num_threads_pcg maxsnp thrStopCorAG thrWarnCorAG thrCorAG origID
    fastread nthreads tol prior_solutions cont_sol maxrounds msg plot outparent_progeny""".split()  # noqa: SIM905
_FOR_OUTPUT = """residual store_accuracy acctype correct_accuracy_by_inbreeding_direct store_pev_pec
    include_effects minmaxrr cumulative include_pev saveG saveGInverse saveA22 saveA22Inverse saveHinv
    saveAinv saveAscii saveGOrig saveA22Orig saveHinvOrig saveAinvOrig saveCleanSNPs saveDiagGOrig
    out_se_covar_function samples_se_covar_function plotpca""".split()  # noqa: SIM905

# The options that are translated, and the fewest values that each needs. The pedigree reads remove_all_missing.
_VALUES_NEEDED = {"missing": 1, "sol": 1, "se_covar_function": 2, "remove_all_missing": 0}
_VALUES_NEEDED |= genomic_options.VALUES_NEEDED


def apply_options(par: ParFile) -> None:
    """Enter the options in ``par.tree``, which must hold the rest of the model already."""
    for option in par.options:
        par.line = option.line
        _check_supported(par, option)
        if option.name == "missing":
            par.tree["data"]["missing_traits"] = [f"{par.number(option.values[0]):.15g}"]
        elif option.name == "sol":
            par.tree["blupf90"]["standard_errors"] = option.values[0] == "se"
        elif option.name == "se_covar_function":
            _add_formula(par, option)
    genomic_options.apply_genomic_options(par)

    names = list(dict.fromkeys(option.name for option in par.options))
    for_speed = ", ".join(name for name in names if name in _FOR_SPEED)
    if for_speed:
        journal.note(f"{par.path}: passing over these options; they do not change the results: {for_speed}")
    for_output = ", ".join(name for name in names if name in _FOR_OUTPUT)
    if for_output:
        journal.warn(f"{par.path}: passing over these options; their files are not written: {for_output}")


def _check_supported(par: ParFile, option: Option) -> None:
    if option.name in _FOR_SPEED or option.name in _FOR_OUTPUT:
        return
    if option.name not in _VALUES_NEEDED:
        raise par.refuse(
            f"OPTION {option.name} is not supported, and may change the results. Remove it to run without. "
            f"{suggestion(option.name, _VALUES_NEEDED)}"
        )
    needed = _VALUES_NEEDED[option.name]
    if len(option.values) < needed:
        raise par.refuse(f"OPTION {option.name} needs {needed} value(s) on its line. Add them.")


def _add_formula(par: ParFile, option: Option) -> None:
    label, *parts = option.values
    formula = re.sub(r"\b[GR](_\d+)+\b", lambda match: _component(par, match[0]), "".join(parts))
    par.tree.setdefault("reml", {}).setdefault("derived", {})[label] = formula
    par.places[f"reml.derived.{label}"] = option.line


def _component(par: ParFile, name: str) -> str:
    """G_effect_effect_trait_trait or R_trait_trait, as vcest's formulas write it."""
    kind, *numbers = name.split("_")
    if kind == "R" and len(numbers) == 2:
        return f"residual[{numbers[0]},{numbers[1]}]"
    if kind == "G" and len(numbers) == 4:
        first_effect, second_effect, first_trait, second_trait = numbers
        for group, keys in par.tree["random"].items():
            if {first_effect, second_effect} <= {term["name"] for term in keys["terms"]}:
                return f"'{group}'[{first_effect}.{first_trait},{second_effect}.{second_trait}]"
    raise par.refuse(f"{name} is no (co)variance of this model. Write G_effect_effect_trait_trait or R_trait_trait.")
