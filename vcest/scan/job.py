"""The scan command."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.run.results import Result, job
from vcest.io.tables.text import Text
from vcest.io.tables.writing import aligned
from vcest.model.model import Model
from vcest.params import schema
from vcest.report import plots
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost
from vcest.runtime.errors import InputError, counted, listing
from vcest.runtime.planning import Plan, choose
from vcest.runtime.threads import parallel
from vcest.scan.bootstrap import adjusted_p_values, largest_ratios, threshold
from vcest.scan.fitters import Fitter, General, Rotated
from vcest.scan.positions import Position, read_positions, windows

_COLUMNS = ["name", "chromosome", "position", "rank", "variance", "residual", "log_likelihood", "lrt", "p_value"]
_LEVELS = (0.1, 0.05, 0.01)


def is_shared(parameters: schema.Parameters) -> bool:
    """MPI processes divide the positions."""
    return True


@job
def run_scan(parameters: schema.Parameters) -> Result:
    """Each trait by itself. Tables: scan, and with a bootstrap scan_thresholds."""
    settings, whole = parameters.scan, Sources(parameters)
    if bool(settings.positions) == bool(settings.window):
        raise InputError(
            f"{parameters.where('scan')}: give scan.positions, a table of IBD files, or scan.window, a number of "
            "markers; not both."
        )
    if settings.window and not whole.files.genotype_settings.file:
        raise InputError(
            f"{parameters.where('scan.window')}: windows need the calls, not a ready G. Set genotypes.file."
        )
    positions = (
        read_positions(settings.positions)
        if settings.positions
        else windows(whole.files.markers, settings.window or 1, settings.step or settings.window or 1)
    )
    scans, thresholds, summary = [], [], dict[str, object]()
    for trait in parameters.traits or [""]:
        model, ids = _model(whole, trait)
        plan = _plan(model, len(positions))
        table, largest = _scan(plan.method, positions, ids)
        scans.append(table.assign(trait=trait))
        thresholds += [(trait, level, threshold(largest, level)) for level in _LEVELS if len(largest)]
        summary = {
            "method": plan.name,
            "observations": model.observations.count,
            "log_likelihood": plan.method.fit(None).log_likelihood,
        }
    table = pd.concat(scans, ignore_index=True)
    tables = {"scan": table[[*_COLUMNS, *table.columns.difference(_COLUMNS, sort=False)]]}
    peaks = (
        table.sort_values("lrt", ascending=False).groupby("trait").head(5)[["trait", *_COLUMNS[:5], "lrt", "p_value"]]
    )
    report = [f"Scanned {counted(len(positions), 'position')}. The highest:", *aligned(peaks)]
    if thresholds:
        tables["scan_thresholds"] = pd.DataFrame(thresholds, columns=["trait", "level", "lrt"]).astype({"lrt": float})
        report += ["", "Genome-wide thresholds:", *aligned(tables["scan_thresholds"])]
    if settings.truncate:
        journal.warn(
            f"scan.truncate keeps ranks {table['rank'].min()} to {table['rank'].max()}, and down to "
            f"{table.trace_kept.min():.1%} of a matrix's trace. Estimates can be far off."
        )
    if len(failed := table.name[table.status != "ok"]):
        journal.warn(
            f"{counted(len(failed), 'position')} did not converge, as marked in scan.txt: "
            f"{listing(failed, len(failed))}. Raise reml.max_iterations."
        )
    summary |= {"status": "not_converged" if len(failed) else "ok", "positions": len(positions), "seed": settings.seed}
    result = Result("scan", tables, summary, report)
    if settings.plot and plots.available():
        result.files["scan.png"] = plots.scan(tables["scan"], tables.get("scan_thresholds"), "png")
    elif settings.plot:
        journal.note("No plot is drawn; that needs vcest's 'report' extra")
    return result


def _model(whole: Sources, trait: str) -> tuple[Model, Text]:
    """The null model of one trait, and the ID of each of its records."""
    parameters = whole.parameters
    related = [group.terms[0] for group in parameters.random.values() if group.relationship.kind != "identity"]
    if not parameters.scan.classes and not related:
        raise InputError(f"{parameters.where('scan')}: name the data's column of IDs with scan.class.")
    term = schema.Term.model_validate({"class": parameters.scan.classes}) if parameters.scan.classes else related[0]
    sources = whole.with_parameters(parameters.for_trait(trait) if len(parameters.traits) > 1 else parameters)
    if parameters.scan.window:
        sources.records.leave_out_strangers(term, whole.files.markers.calls.ids, whole.files.markers.calls.path)
    ids = sources.records.classes(term).take(sources.records.used())
    if ids.null_count:
        journal.warn(
            f"{sources.records.table.path}: {counted(ids.null_count, 'record')} without {':'.join(term.classes)}, "
            "and so without a QTL effect."
        )
    return build_model(sources), ids


def _plan(model: Model, positions: int) -> Plan[Fitter]:
    count, plans = model.parameters.scan.bootstrap, list[Plan[Fitter]]()
    if Rotated.applies(model):
        plans.append(
            Plan("low_rank", rotated := Rotated(model), rotated.cost(40 * positions, count), "Woodbury's identity")
        )
    if model.random or not plans:
        cost = (general := General(model)).cost(0, 0)
        cost = (cost + Cost(0.2)).repeated(positions * (1 + count))
        plans.append(Plan("general", general, cost, "a full REML fit for each position and replicate"))
    return choose(plans, "scan", "use fewer records or replicates")


def _scan(fitter: Fitter, positions: list[Position], ids: Text) -> tuple[pd.DataFrame, Array]:
    settings, null, factors = fitter.model.parameters.scan, fitter.fit(None), dict[str, Array]()

    def fit(position: Position) -> dict[str, object]:
        journal.progress(f"position {position.name}")
        z, kept = position.factor(ids, settings.truncate)
        prepared = fitter.prepare(z)
        if settings.bootstrap:
            factors[position.name] = prepared
        found = fitter.fit(prepared)
        status = "ok" if found.converged and null.converged else "not_converged"
        own = {
            "name": position.name,
            "chromosome": position.chromosome,
            "position": position.position,
            "rank": z.shape[1],
        }
        return own | asdict(found) | {"trace_kept": kept, "status": status}

    def share(own: Sequence[Position]) -> list[dict[str, object]]:
        return parallel(fit, own)

    # Threads go over positions, so BLAS keeps to one.
    with threadpool_limits(1), journal.phase("positions"):
        table = pd.DataFrame(ranks.shared_map(share, positions)).drop(columns="converged")
    table["lrt"] = np.maximum(2 * (table.log_likelihood - null.log_likelihood), 0) * (table.variance > 0)
    table["p_value"] = np.where(table.lrt > 0, chdtrc(1, table.lrt) / 2, 1)
    if not settings.bootstrap:
        return table, np.empty(0)
    with threadpool_limits(1), journal.phase("bootstrap"):
        fitter.draw(settings.bootstrap, np.random.default_rng(settings.seed))
        largest = largest_ratios(fitter, list(factors.values()), settings.bootstrap)
    return table.assign(adjusted_p_value=adjusted_p_values(table.lrt.to_numpy(), largest)), largest
