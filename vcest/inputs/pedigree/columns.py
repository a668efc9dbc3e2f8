"""Which columns hold the animal, the sire and the dam: as the keys say, by name, or by position and content."""

import re
from collections.abc import Collection
from dataclasses import replace

from vcest.inputs.pedigree.content import Content, IdPlaces
from vcest.inputs.pedigree.header import other_columns
from vcest.inputs.pedigree.names import BIRTH_NAMES, FAMILY_NAME, ROLES, SEX_NAMES, USUAL_NAMES, parent_role
from vcest.io.tables.table import Table
from vcest.params.schema.pedigree import PedigreeFile
from vcest.runtime import findings, journal
from vcest.runtime.errors import InputError
from vcest.runtime.finding import Finding

_KEYS = "pedigree.animal, .sire and .dam"
_INSPECTED_COLUMNS = 30
_CLEARLY_MORE = 0.2
"""Another column must hold this much more of the parents, since founders often have no line in any column."""
_BEYOND_CHANCE = 0.5
"""A column of small numbers may hold up to this share of the parents by chance."""
_SIRES_PER_DAM = 3
_FEWEST_SIRES = 20


class ColumnChoice:
    """The choice of the three columns. Each guess is checked against the content, and the user is told of it."""

    def __init__(self, table: Table, source: PedigreeFile, unknown: Collection[str]) -> None:
        if len(table.names) < 3:
            raise InputError(
                f"{table.where(0)}: a pedigree needs three columns: animal, sire and dam, with 0 for unknown. "
                "If it has them, set pedigree.separator."
            )
        self._table = table
        self._source = source
        self._content = Content(table, unknown)
        keys = {"animal": source.animal, "sire": source.sire, "dam": source.dam}
        self._chosen = {role: table.index(name) for role, name in keys.items() if name}
        self._named = dict(self._chosen)  # the roles that a key or a header gives
        self._add_usual_names()
        self._add_parent_words()
        self.columns = self._checked(self._fill_by_position())
        self._doubt_if_dams_look_like_sires()

    def _add_usual_names(self) -> None:
        for role, names in USUAL_NAMES.items():
            if role not in self._named:
                places = (self._table.find(name) for name in names)
                free = [place for place in places if place is not None and place not in self._named.values()]
                if free:
                    self._named[role] = free[0]

    def _add_parent_words(self) -> None:
        """Take names such as ewe or sire_tag. Of sire_name and sire_reg, take the one whose sires have lines."""
        spare = self._spare_columns()
        if not spare:
            return
        animal = self._named.get("animal", spare[0])  # a first column named cow or bull is the animal itself
        for role in ("sire", "dam"):
            places = [place for place in spare if place != animal and parent_role(self._table.names[place]) == role]
            if role in self._named or not places:
                continue
            if len(places) > 1:
                places.sort(key=lambda place: -self._content.share_listed(animal, place))
            self._named[role] = places[0]

    def _spare_columns(self) -> list[int]:
        """The columns without a role, in order. Those without a name, or with one for something else, come last."""
        table = self._table
        other_uses = (*BIRTH_NAMES, *SEX_NAMES, FAMILY_NAME, *other_columns(self._source))
        unlikely = {table.find(name) for name in other_uses}
        spare = [place for place in range(len(table.names)) if place not in self._named.values()]
        return sorted(
            spare[:_INSPECTED_COLUMNS], key=lambda place: (place in unlikely, _is_nameless(table.names[place]))
        )

    def _fill_by_position(self) -> IdPlaces:
        spare = self._spare_columns()
        if len(set(self._named.values())) < len(self._named):
            raise InputError(f"{self._table.path}: animal, sire and dam need a column each. Set {_KEYS}.")
        lacking = [role for role in ROLES if role not in self._named]
        return IdPlaces(**self._named, **dict(zip(lacking, sorted(spare[: len(lacking)]))))

    def _alternatives(self, guess: IdPlaces) -> list[IdPlaces]:
        """Other layouts that files have: the animal after its parents, in another column, or after a key or two."""
        animal, sire, dam = guess
        layouts = [IdPlaces(dam, animal, sire), IdPlaces(sire, animal, dam)]
        if self._named.keys() & {"sire", "dam"}:
            places = [place for place in self._spare_columns() if not self._holds_row_names(place)]
            layouts += [IdPlaces(place, sire, dam) for place in places if place not in guess]
        else:
            places = [*guess, *(place for place in self._spare_columns() if place > dam)]
            layouts += [IdPlaces(*places[shift : shift + 3]) for shift in (1, 2) if shift + 3 <= len(places)]
        return [layout for layout in layouts if self._content.is_possible(layout)]

    def _holds_row_names(self, place: int) -> bool:
        """Those that R and pandas write hold every small number, and are no IDs."""
        return _is_nameless(self._table.names[place]) and self._content.counts_rows(place)

    def _checked(self, guess: IdPlaces) -> IdPlaces:
        """The guess, unless another layout finds the parents' own lines clearly better."""
        content = self._content
        shares = {layout: content.share_listed(*layout) for layout in self._alternatives(guess)}
        if not shares:
            return self._announced(guess)
        best = max(shares, key=shares.__getitem__)
        guess_share = content.share_listed(*guess)
        guess_is_possible = content.is_possible(guess)
        # After row numbers the supposed sires are all known and all different, which real sires never are.
        follows_row_numbers = best[:2] == guess[1:] and content.counts_rows(guess.animal)
        margin = _CLEARLY_MORE if guess_is_possible and guess_share > 0 else 0
        is_better = shares[best] > guess_share + margin or (follows_row_numbers and shares[best] > 0)
        if not is_better:
            if follows_row_numbers and len(self._table) > 3:
                self._doubt(guess, best, "the first column only counts the rows")
            return self._announced(guess)

        evidence = (
            f"{shares[best]:.0%} of the parents are found in {self._title(best.animal)}, and {guess_share:.0%} in "
            f"{self._title(guess.animal)}"
        )
        if not guess_is_possible:
            evidence += ", whose IDs are unknown, repeated or their own parents"
        may_be_chance = guess_is_possible and not follows_row_numbers and self._may_be_chance(best, shares[best])
        if may_be_chance or not self._may_replace(best):
            if shares[best] > guess_share + _CLEARLY_MORE or not guess_is_possible:
                self._doubt(guess, best, evidence)
            return self._announced(guess)
        journal.warn(f"{self._table.path}: taking {self._describe(best)}, because {evidence}. To choose, set {_KEYS}.")
        return best

    def _may_be_chance(self, layout: IdPlaces, share: float) -> bool:
        content = self._content
        if content.counts_rows(layout.animal):
            return True
        return share < _BEYOND_CHANCE and content.holds_small_numbers(layout.animal)

    def _may_replace(self, layout: IdPlaces) -> bool:
        """Content does not overrule a key, nor a header that names a parent."""
        places = layout._asdict()
        binding = {role: place for role, place in self._named.items() if role != "animal"} | self._chosen
        return all(places[role] == place for role, place in binding.items())

    def _doubt(self, taken: IdPlaces, other: IdPlaces, evidence: str) -> None:
        """The content speaks against these columns. That is refused, unless keys have named those that are in doubt."""
        problem = f"{self._table.path}: taking {self._describe(taken)}, but {evidence}."
        remedy = f"If it should be {self._describe(other)}, set {self._keys_for(other)}."
        finding = Finding("doubtful_columns", problem, remedy, self._table.path)
        in_doubt = {role for role, place, rival in zip(ROLES, taken, other) if place != rival}
        if in_doubt <= self._chosen.keys():
            findings.keep(finding)
        else:
            findings.refuse(replace(finding, remedy=f"{remedy} If it is right, set those keys to say so."))

    def _keys_for(self, columns: IdPlaces) -> str:
        if self._has_header():
            return _KEYS
        numbers = ", ".join(f".{role} to {place + 1}" for role, place in zip(ROLES, columns))
        return f"pedigree.header to false, {numbers}"

    def _announced(self, columns: IdPlaces) -> IdPlaces:
        """Say what was taken, unless the keys or the names leave no doubt."""
        names = tuple(self._table.names[place].lower() for place in columns)
        if len(self._chosen) < 3 and names != ROLES:
            journal.note(f"{self._table.path}: taking {self._describe(columns)}; {_KEYS} choose other columns")
        return columns

    def _has_header(self) -> bool:
        return self._table.names[0] != "1"

    def _title(self, place: int) -> str:
        name = self._table.names[place]
        return f"'{name}'" if name and self._has_header() else f"column {place + 1}"

    def _describe(self, columns: IdPlaces) -> str:
        roles = ("animal", "sire", "dam's sire" if self._source.sire_model else "dam")
        return ", ".join(f"{self._title(place)} as the {role}" for role, place in zip(roles, columns))

    def _doubt_if_dams_look_like_sires(self) -> None:
        """Where only position tells the parents apart, the sires should be the ones with the larger families."""
        if self._named.keys() & {"sire", "dam"} or self._source.sire_model:
            return
        animal, sire, dam = self.columns
        sires = self._content.distinct_parents(sire)
        dams = self._content.distinct_parents(dam)
        if dams and sires >= max(_FEWEST_SIRES, _SIRES_PER_DAM * dams) and self._dams_are_mostly_known():
            evidence = f"there are {sires / dams:.0f} times as many sires as dams"
            self._doubt(self.columns, IdPlaces(animal, dam, sire), evidence)

    def _dams_are_mostly_known(self) -> bool:
        """Few dams are no sign of anything if most are not recorded."""
        return 2 * self._content.known_parents(self.columns.dam) > self._content.known_parents(self.columns.sire)

    def check_unrelated_column(self, role: str) -> None:
        """No ``role`` has a line of its own. Refuse if its column is a guess, and another one does hold animals."""
        if role in self._chosen:
            return
        content = self._content
        for place in self._spare_columns():
            layout = self.columns._replace(**{role: place})
            if place in self.columns or content.holds_small_numbers(place) or not content.is_possible(layout):
                continue
            may_be_parent = role not in self._named or parent_role(self._table.names[place]) == role
            if may_be_parent and content.share_listed(layout.animal, place) >= _BEYOND_CHANCE:
                evidence = f"no {role} has a line, and the IDs in {self._title(place)} have"
                self._doubt(self.columns, layout, evidence)
                return


def _is_nameless(name: str) -> bool:
    """pandas and R's readr make up a name for a column of row numbers that had none."""
    return bool(re.fullmatch(r"|Unnamed: \d+|\.\.\.\d+", name))
