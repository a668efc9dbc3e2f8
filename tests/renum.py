"""A RENUMF90 file and application files for the usual case."""

from textbook import keyed

RENUM = """COMBINE 9 3 4
DATAFILE
 data.txt
TRAITS
 6 7   # a and b
FIELDS_PASSED TO OUTPUT

WEIGHT(S)

RESIDUAL_VARIANCE
 1 .2
 .2 1d0
EFFECT
 9 3 cross alpha
EFFECT
 0 5 cov
EFFECT
 1 1 cross alpha
RANDOM
 animal
OPTIONAL
 pe
FILE
 ped.txt
PED_DEPTH
 0
(CO)VARIANCES
 1 0
 0 2
(CO)VARIANCES_PE
 1 .1
 .1 1
"""


def application(effects, random, options=""):
    head = (
        f"DATAFILE\ncoded.txt\nNUMBER_OF_TRAITS\n1\nNUMBER_OF_EFFECTS\n{len(effects)}\n"
        "OBSERVATION(S)\n1\nWEIGHT(S)\n\nEFFECTS:\n"
    )
    groups = "".join(
        f"RANDOM_GROUP\n{group}\nRANDOM_TYPE\n{kind}\nFILE\n{file}\n(CO)VARIANCES\n{matrix}\n"
        for group, kind, file, matrix in random
    )
    return head + "\n".join(effects) + f"\nRANDOM_RESIDUAL VALUES\n2\n{groups}{options}"


def values(result, group):
    return keyed(result.tables["solutions"]).loc[group].solution
