"""OPTION lines. One that would change the results is translated or refused; the rest are noted and passed over."""

import re
from difflib import get_close_matches

from vcest.params.blupf90 import genomic_options, residual_options
from vcest.params.blupf90.known_options import FOR_OUTPUT, UNSUPPORTED, WITHOUT_EFFECT
from vcest.params.blupf90.syntax import Option, ParFile, Tree
from vcest.runtime import journal

_COMPONENT = re.compile(r"\b[GRgr](?:_\d+)+\b")
_ACCURACY_SCALES = {1.0: "reliability", 0.5: "accuracy", 2.0: "bif"}

# The options that are translated, and the fewest values that each needs. The pedigree reads remove_all_missing.
_VALUES_NEEDED = {
    **dict.fromkeys(["sol", "residual", "remove_all_missing", "random_upg", "exact_upg", "fixed_var", "solution"], 0),
    **dict.fromkeys(["missing", "method", "seed", "store_accuracy", "acctype"], 1),
    **dict.fromkeys(["correct_accuracy_by_inbreeding_direct"], 1),
    **dict.fromkeys(["se_covar_function", "prior"], 2),
    **dict.fromkeys(genomic_options.OF_POSTGS, 0),
    "constant_var": 3,
    **genomic_options.VALUES_NEEDED,
    **residual_options.VALUES_NEEDED,
}
KNOWN = {*_VALUES_NEEDED, *WITHOUT_EFFECT, *FOR_OUTPUT, *UNSUPPORTED}
_ADDING_FILES = {"sol", "residual", "solution", "store_accuracy", "se_covar_function", *genomic_options.OF_POSTGS}
_CHANGING_RESULTS = {*_VALUES_NEEDED, *UNSUPPORTED} - _ADDING_FILES - {"seed"}
_GENOTYPE_FILES = {"SNP_file", "PLINK_file"}


def sort_options(par: ParFile) -> None:
    """Say what becomes of those that are not translated, and leave only the others in ``par.options``."""
    names = list(dict.fromkeys(option.name for option in par.options))
    without_effect = ", ".join(name for name in names if name in WITHOUT_EFFECT)
    if without_effect:
        journal.note(f"{par.path}: passing over these options; they do not change the results: {without_effect}")
    for_output = ", ".join(name for name in names if name in FOR_OUTPUT)
    if for_output:
        journal.warn(f"{par.path}: passing over these options; their files are not written: {for_output}")
    translated = []
    for option in par.options:
        par.line = option.line
        with par.noting_problems():
            if _is_translated(par, option):
                translated.append(option)
    for option in par.options:
        if option.name not in KNOWN:
            meant = _near_miss(option)
            hint = f"Did you mean '{meant}'?" if meant else ""
            _pass_over(par, option, meant, f"OPTION {option.name} is not known", hint)
    for option in par.uncapitalised:
        meant = option.name if option.name in KNOWN else _near_miss(option)
        _pass_over(par, option, meant, "the line does not begin with OPTION", "Write OPTION in capitals.")
    par.options = translated


def _pass_over(par: ParFile, option: Option, meant: str | None, fault: str, hint: str) -> None:
    """Refuse the line if the option that was ``meant`` would change the results, and is not given rightly too."""
    names = {other.name for other in par.options}
    has_genotypes = "genotypes" in par.tree or names & _GENOTYPE_FILES
    is_idle = meant in genomic_options.VALUES_NEEDED.keys() - _GENOTYPE_FILES and not has_genotypes
    if meant in _CHANGING_RESULTS - names and not is_idle:
        problem = f"{fault}, so BLUPF90 passes over it, but OPTION {meant} would change the results."
        par.refuse_to_ignore(problem, f"{hint} Correct the line, or remove it.", option.line)
    else:
        par.warn(f"{fault}. It is passed over, as BLUPF90 does with such. {hint}".strip(), option.line)


def _is_translated(par: ParFile, option: Option) -> bool:
    _, name, values = option
    if name in UNSUPPORTED:
        raise par.refuse(f"OPTION {name} is not supported: {UNSUPPORTED[name]}. Remove it to run without.")
    if name in _VALUES_NEEDED and len(values) < _VALUES_NEEDED[name]:
        raise par.refuse(f"OPTION {name} needs {_VALUES_NEEDED[name]} value(s) on its line. Add them.")
    return name in _VALUES_NEEDED


def _near_miss(option: Option) -> str | None:
    """A blank may have taken the place of an underscore."""
    known = {name.lower(): name for name in sorted(KNOWN)}
    joined = "_".join([option.name, *option.values[:1]]).lower()
    nearest = [joined] if joined in known else get_close_matches(option.name.lower(), known, 1, 0.7)
    return known[nearest[0]] if nearest else None


def apply_options(par: ParFile) -> None:
    """Enter the options in ``par.tree``, which must hold the rest of the model already."""
    with par.noting_problems():
        genomic_options.apply_genomic_options(par)
    residual_options.apply_residual_options(par)
    groups = par.tree.get("pedigree", {}).get("groups")
    if groups and "genotypes" in par.tree:
        par.tree["pedigree"]["groups"] = groups | {"single_step": "a"}
    for option in par.options:
        par.line = option.line
        with par.noting_problems():
            _apply_to_model(par, option)
            _apply_to_output(par, option)
    with par.noting_problems():
        _hold_matrices(par)


def _apply_to_model(par: ParFile, option: Option) -> None:
    _, name, values = option
    pedigree = par.tree.get("pedigree", {})
    if name == "missing":
        par.tree["data"]["missing_traits"] = [f"{par.number(values[0]):.15g}"]
    elif name == "se_covar_function":
        _add_formula(par, option)
    elif name == "prior":
        _add_priors(par, values)
    elif name == "seed":
        par.tree.setdefault("gibbs", {})["seed"] = sum(abs(int(par.number(value))) for value in values)
    elif name == "fixed_var":
        par.tree.setdefault("gibbs", {})["hold_variances"] = True
    elif name == "exact_upg" and "groups" in pedigree:
        pedigree["groups"] = pedigree["groups"] | {"single_step": "h"}
    elif name == "random_upg" and "groups" in pedigree:
        pedigree["groups"] = pedigree["groups"] | {"random": _group_variance(par, values)}


def _group_variance(par: ParFile, values: list[str]) -> float:
    """One number is added to the groups' diagonal of A^-1. Of two, the inverse of the second is."""
    numbers = [par.number(value) for value in values[:2]] or [1.0]
    if numbers[-1] <= 0:
        raise par.refuse("OPTION random_upg needs a positive number. Correct it.")
    variance = numbers[1] if len(numbers) == 2 else 1 / numbers[0]
    journal.note(f"{par.path}: the unknown-parent groups are random, with {variance:g} times the genetic variance")
    return variance


def _apply_to_output(par: ParFile, option: Option) -> None:
    _, name, values = option
    output = par.tree["blupf90"]
    wanted = None
    if name == "sol":
        output["standard_errors"] = values[:1] == ["se"]
    elif name == "method":
        output["wants_reml"] = values[0].upper() == "VCE"
    elif name == "residual" and not values:  # with a value it sets a categorical trait's variance to 1, as it is anyway
        wanted = "yhat_residual"
    elif name in ("solution", "fixed_var"):
        wanted = "final_solutions"
        if values[:1] == ["all"]:
            par.warn("the file all_solutions is not written; final_solutions has the posterior means and deviations.")
    elif name in genomic_options.OF_POSTGS and "file" in par.tree.get("genotypes", {}):
        wanted = "snp_sol"
        par.tree.setdefault("blup", {"window": 1})["marker_effects"] = True
        if name == "windows_variance" and values:
            par.tree["blup"]["window"] = par.whole_number(values)
    elif name == "store_accuracy":
        output["accuracy_effects"] = par.whole_numbers([value for value in values if value != "orig"])
        par.places["blupf90.accuracy_effects"] = option.line
    elif name == "acctype":
        if par.number(values[0]) not in _ACCURACY_SCALES:
            raise par.refuse(f"OPTION acctype {values[0]} is not supported. Choose from 1.0, 0.5 and 2.0.")
        output["accuracy_scale"] = _ACCURACY_SCALES[par.number(values[0])]
    elif name == "correct_accuracy_by_inbreeding_direct":
        output["accuracy_inbreeding"] = values[0] != "0"
    if wanted and wanted not in output.setdefault("files", []):
        output["files"].append(wanted)


def _matrix_of(par: ParFile, effect: str) -> Tree:
    """The keys of the random group with this effect, or of the residual for -1 or 0."""
    if effect in ("-1", "0"):
        residual: Tree = par.tree["residual"]
        return residual
    groups: list[Tree] = list(par.tree["random"].values())
    for keys in groups:
        if effect in (term["name"] for term in keys["terms"]):
            return keys
    raise par.refuse(f"{effect} is the number of no random effect. Correct it; -1 is the residual.")


def _add_priors(par: ParFile, values: list[str]) -> None:
    """Pairs of an effect and a degree of belief in its matrix."""
    for effect, word in zip(values[::2], values[1::2]):
        keys = _matrix_of(par, effect)
        belief = par.number(word)
        if belief > 0 and isinstance(keys["covariance"], list):
            keys["prior"] = {"scale": [[belief * entry for entry in row] for row in keys["covariance"]], "df": belief}


def _hold_matrices(par: ParFile) -> None:
    """constant_var names an effect and two traits. It can be followed where such lines cover a whole matrix."""
    options = [option for option in par.options if option.name == "constant_var"]
    for option in options:
        par.line = option.line
        keys = _matrix_of(par, option.values[0])
        held = {
            (other.values[0], *sorted(other.values[1:3]))
            for other in options
            if _matrix_of(par, other.values[0]) is keys
        }
        matrix = keys["covariance"]
        free = (
            sum(bool(entry) for i, row in enumerate(matrix) for entry in row[: i + 1])
            if isinstance(matrix, list)
            else 0
        )
        if not 0 < free <= len(held):
            raise par.refuse(
                "OPTION constant_var is supported for whole matrices only. Name all the entries of this one, or none."
            )
        keys["estimate"] = False


def _add_formula(par: ParFile, option: Option) -> None:
    """A label that is used again gets a number. A function of what the model lacks is left out."""
    label, *parts = option.values
    formula = "".join(parts)
    components = {name: _component(par, name.upper()) for name in _COMPONENT.findall(formula)}
    lacking = [name for name, component in components.items() if not component]
    if lacking:
        par.warn(
            f"the function {label} is left out, since {lacking[0]} is no (co)variance of this model. "
            "Write G_effect_effect_trait_trait or R_trait_trait."
        )
        return
    formula = _COMPONENT.sub(lambda match: components[match[0]], formula)
    formulas = par.tree.setdefault("reml", {}).setdefault("derived", {})
    name = next(
        name for name in (label, *(f"{label}_{n}" for n in range(2, len(formulas) + 3))) if name not in formulas
    )
    formulas[name] = formula
    par.places[f"reml.derived.{name}"] = option.line


def _component(par: ParFile, name: str) -> str:
    """G_effect_effect_trait_trait or R_trait_trait, as vcest's formulas write it; empty if there is none."""
    kind, *numbers = name.split("_")
    if kind == "R" and len(numbers) == 2:
        return f"residual[{numbers[0]},{numbers[1]}]"
    if kind == "G" and len(numbers) == 4:
        first_effect, second_effect, first_trait, second_trait = numbers
        for group, keys in par.tree["random"].items():
            if {first_effect, second_effect} <= {term["name"] for term in keys["terms"]}:
                return f"'{group}'[{first_effect}.{first_trait},{second_effect}.{second_trait}]"
    return ""
