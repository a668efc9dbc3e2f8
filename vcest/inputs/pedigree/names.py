"""The names that people give to the columns of animals, their parents, their births and their sexes."""

import re

from vcest.io.tables.layout import name_key

ROLES = ("animal", "sire", "dam")
BIRTH_NAMES = ("birth", "birth_date", "date_of_birth", "dob", "born", "birth_year", "byear", "yob", "year")
SEX_NAMES = ("sex", "gender")
FAMILY_NAME = "FID"
"""PLINK's column of families, within which its IDs are distinct."""


def _with_id(*stems: str) -> tuple[str, ...]:
    return tuple(name for stem in stems for name in (stem, f"{stem}_id", f"id_{stem}"))


USUAL_NAMES = {  # for each role, the earlier name wins
    "animal": (
        *_with_id("animal", "anim", "iid"),
        "id",
        *_with_id("individual", "ind", "indiv", "progeny", "offspring", "calf", "tree", "line"),
        *_with_id("lamb", "kid", "foal", "piglet", "tier", "dier"),
    ),
    "sire": _with_id(
        "sire", "father", "pat", "male", "dad", "parent1", "p1", "vater", "vader", "père", "pere", "padre"
    ),
    "dam": _with_id(
        "dam", "mother", "mat", "female", "mum", "mom", "parent2", "p2", "mutter", "moeder", "mère", "mere", "madre"
    ),
}
_USUAL_KEYS = {name_key(name) for names in USUAL_NAMES.values() for name in names}
_PLAIN_PARENTS = {name_key(name) for name in _with_id("sire", "father", "dam", "mother")}
_PARENT_WORDS = {
    "sire": {"sire", "father", "dad", "ram", "tup", "bull", "boar", "stallion", "buck", "cock", "rooster"},
    "dam": {"dam", "mother", "mum", "mom", "ewe", "cow", "sow", "mare", "doe", "hen", "bitch", "queen"},
}
_OTHER_PARENTS = {"parent", "mgs", "mgd", "pgs", "grandsire", "granddam", "damsire", "nurse", "foster", "recipient"}
_KINDS_OF_PARENT = {"birth", "rear", "rearing", "genetic", "donor", "service", "maternal", "paternal", "grand"}
_ID_WORDS = {"id", "ident", "no", "nr", "num", "number", "reg", "registration", "tag", "eartag", "eid", "code", "name"}


def is_usual_name(cell: str) -> bool:
    return name_key(cell) in _USUAL_KEYS


def _words(name: str) -> set[str]:
    """The words of a name other than those for an ID: 'SireRegNo' and 'sireid' both give sire."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = set(re.findall(r"[^\W_]+", spaced)) - _ID_WORDS
    return {re.sub(r"(?<=\w{3})(id|no|tag)$", "", word) for word in words}


def parent_role(name: str) -> str | None:
    """'sire' or 'dam' for a name such as Ram, ewe_tag or SireRegNo. A name such as dam_age has no role."""
    words = _words(name)
    for role, parent_words in _PARENT_WORDS.items():
        if len(words) == 1 and words <= parent_words:
            return role
    return None


def names_a_parent(name: str) -> bool:
    """Whether a column of the records holds the IDs of any kind of parent, such as ewe, foster_dam or mgs."""
    words = _words(name) - _KINDS_OF_PARENT
    return bool(words) and words <= _PARENT_WORDS["sire"] | _PARENT_WORDS["dam"] | _OTHER_PARENTS


def names_sire_or_dam(name: str) -> bool:
    """Whether a name can mean nothing but the sire or the dam; a cow or a bull may be the recorded animal itself."""
    return name_key(name) in _PLAIN_PARENTS
