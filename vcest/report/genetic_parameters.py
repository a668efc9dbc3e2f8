"""The sections on heritabilities and correlations, from derived.txt or from the variances that a run was given."""

from collections.abc import Iterator

import pandas as pd

from vcest.report import figures
from vcest.report.folder import ResultsFolder
from vcest.report.section import PageSection


def derived_table(results: ResultsFolder) -> pd.DataFrame | None:
    derived = results.table("derived")
    if derived is None and results.fact("derived"):
        return pd.DataFrame(results.fact("derived"))
    return derived


def genetic_parameters(results: ResultsFolder) -> Iterator[PageSection]:
    """One matrix for the genetic effect, and a table of what that leaves."""
    derived = derived_table(results)
    if derived is None or not len(derived):
        return
    is_shown = derived["name"] == "variance"
    genetic = derived[derived["group"] == results.genetic]
    if len(genetic):
        text = "Heritabilities on the diagonal, genetic correlations above it, and residual ones below it."
        if "se" in derived:
            text += " Standard errors are in brackets."
        if (genetic["name"] == "usual_ratio").any():
            text += " The heritabilities are on the usual scale, and not on that of the metafounders."
        yield PageSection(
            "Heritabilities and correlations", text, [_matrix(genetic, derived[derived["group"] == "residual"])]
        )
        is_shown |= derived["group"].isin([results.genetic, "residual"]) & (derived["name"] == "correlation")
        is_shown |= derived["name"].isin(["ratio", "usual_ratio"]) & derived["group"].isin(
            [results.genetic, "residual"]
        )
    for curve in results.fact("curves") or []:
        is_shown |= derived["at"].str.contains(f"{curve['covariate']}=", regex=False)
    if not is_shown.all():
        yield PageSection("Other ratios and correlations", tables=[derived[~is_shown]])


def _heritabilities(genetic: pd.DataFrame) -> pd.DataFrame:
    name = "usual_ratio" if (genetic["name"] == "usual_ratio").any() else "ratio"
    return genetic[genetic["name"] == name]


def _matrix(genetic: pd.DataFrame, residual: pd.DataFrame) -> pd.DataFrame:
    """A curve has its heritability in its figure, and only its coefficients' correlations here."""
    correlations = genetic[genetic["name"] == "correlation"]
    heritabilities = _heritabilities(genetic)
    in_pairs = correlations[["term2", "trait2", "term1", "trait1"]].to_numpy().reshape(-1, 2).tolist()
    components = list(dict.fromkeys(map(tuple, in_pairs or heritabilities[["term1", "trait1"]].to_numpy().tolist())))
    for component in heritabilities[["term1", "trait1"]].itertuples(index=False, name=None):
        if component not in components and not heritabilities["at"].ne("-").all():
            components.append(component)
    first_of_trait = {trait: (term, trait) for term, trait in reversed(components)}
    residual = residual[residual["name"] == "correlation"]
    has_one_term = len({term for term, _ in components}) == 1
    labels = [trait if has_one_term else f"{term} {trait}" for term, trait in components]

    def cell(row: tuple[str, ...], column: tuple[str, ...]) -> str:
        if row == column:
            return _shown(_entries(heritabilities, row, row))
        if components.index(row) < components.index(column):
            return _shown(_entries(correlations, column, row))
        if first_of_trait[row[1]] != row or first_of_trait[column[1]] != column:
            return ""
        return _shown(
            residual[residual["trait1"].isin([row[1], column[1]]) & residual["trait2"].isin([row[1], column[1]])]
        )

    cells = [[label, *(cell(row, column) for column in components)] for label, row in zip(labels, components)]
    return pd.DataFrame(cells, columns=["", *labels])


def _entries(table: pd.DataFrame, first: tuple[str, ...], second: tuple[str, ...]) -> pd.DataFrame:
    return table[(table[["term1", "trait1", "term2", "trait2"]] == [*first, *second]).all(axis=1)]


def _shown(rows: pd.DataFrame) -> str:
    """Several rows, as for residual classes, give a range."""
    rows = rows.dropna(subset="estimate")
    if len(rows) != 1:
        return f"{rows['estimate'].min():.2f} to {rows['estimate'].max():.2f}" if len(rows) else ""
    row = rows.iloc[0]
    return f"{row['estimate']:.2f}" + ("" if pd.isna(row.get("se")) else f" ({row['se']:.2f})")


def heritability_along(results: ResultsFolder, curve: dict[str, str]) -> figures.Lines:
    """One line for each residual class."""
    derived = derived_table(results)
    if derived is None:
        return {}
    rows = _heritabilities(derived[derived["group"] == results.genetic])
    rows = rows[(rows["term1"] == curve["class"]) & (rows["trait1"] == curve["trait"])]
    lines: figures.Lines = {}
    for conditions, estimate in zip(rows["at"], rows["estimate"]):
        values = dict(condition.rpartition("=")[::2] for condition in conditions.split(", "))
        if curve["covariate"] in values:
            x = float(values.pop(curve["covariate"]))
            xs, ys = lines.setdefault(", ".join(f"{name} {value}" for name, value in values.items()), ([], []))
            xs.append(x)
            ys.append(estimate)
    return lines
