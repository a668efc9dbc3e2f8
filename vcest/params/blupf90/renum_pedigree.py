"""The keywords under a RENUMF90 animal effect that describe its pedigree."""

from vcest.params.blupf90.syntax import ParFile, Tree
from vcest.runtime import journal
from vcest.runtime.errors import suggestion

_FILE_POS = ("animal", "sire", "dam", "nurse", "birth", "group", "dam_group")
_PEDIGREE_KEYS = _FILE_POS[:5]
_DEFAULT_DEPTH = "3"
_GROUP_COLUMNS = {"yob": "the birth year's column as item 5", "group_sex": "the groups' columns as items 6 and 7"}


def pedigree_keys(par: ParFile, details: dict[str, list[str]]) -> Tree:
    """The keys of ``pedigree``. ``details`` has the words under each keyword of the effect."""
    # RENUMF90 numbers every animal of the data file, also one whose traits are all missing.
    unrecorded = {}
    if not any(option.name == "remove_all_missing" for option in par.options):
        unrecorded["keep_unrecorded"] = True
    if not details.get("FILE"):
        return {"founders": True} | unrecorded

    positions = par.whole_numbers(details.get("FILE_POS", ["1", "2", "3"]))
    columns = {role: str(position) for role, position in zip(_FILE_POS, positions) if position}
    keys: Tree = {"file": par.file(details["FILE"][0]), "header": False, "unknown": ["0"], "rounded": True}
    keys |= {role: columns[role] for role in _PEDIGREE_KEYS if role in columns}
    keys["skip"] = par.whole_number(details.get("SKIP_HEADER", ["0"]))
    keys["depth"] = par.whole_number(details.get("PED_DEPTH", [_DEFAULT_DEPTH])) or None  # 0 means the whole file
    keys |= unrecorded
    keys |= _inbreeding_keys(par, details.get("INBREEDING", ["pedigree"]))
    if "UPG_TYPE" in details:
        if "GEN_INT" in details:
            journal.warn(
                f"{par.path}: GEN_INT is not used to estimate birth years; an animal without one gets no group by year."
            )
        keys["groups"] = _upg_keys(par, details["UPG_TYPE"], columns)
    return keys


def _inbreeding_keys(par: ParFile, words: list[str]) -> Tree:
    source, *files = words
    source = source.replace("_", "-")
    if source == "file" and files:
        return {"inbreeding_file": par.file(files[0]), "inbreeding": True}
    if source not in ("pedigree", "no-inbreeding"):
        raise par.refuse(f"INBREEDING {source} is not supported. Choose from pedigree, no-inbreeding and file NAME.")
    return {"inbreeding": source == "pedigree"}


def _upg_keys(par: ParFile, words: list[str], columns: dict[str, str]) -> Tree:
    """Unknown-parent groups. ``columns`` has the pedigree's column for each item of FILE_POS that is given."""
    kind, *cuts = words
    if kind.startswith("in_ped"):
        kind = "in_pedigrees"
    group = columns.get("group")
    kinds: dict[str, Tree] = {
        "in_pedigrees": {"prefix": "-"},
        "yob": {"by": [columns.get("birth")], "cuts": [par.number(cut) for cut in cuts]},
        "group": {"by": [group, group]},
        "group_unisex": {"by": [group]},
        "group_sex": {"by": [group, columns.get("dam_group")]},
    }
    if kind not in kinds:
        raise par.refuse(f"UPG_TYPE {kind} is not supported. {suggestion(kind, kinds)}")
    if None in kinds[kind].get("by", []):
        needed = _GROUP_COLUMNS.get(kind, "the group's column as item 6")
        raise par.refuse(f"UPG_TYPE {kind} needs {needed} of FILE_POS. Correct that line.")
    return kinds[kind]
