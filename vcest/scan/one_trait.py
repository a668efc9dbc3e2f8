"""The scan of one trait: its null model, the choice of a method, and the tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

from vcest.engines.base import random_groups_obstacle
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.tables.text import Text
from vcest.model.model import Model
from vcest.params.schema.methods import Scan
from vcest.params.schema.parameters import Parameters
from vcest.params.schema.terms import TermSpec
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted
from vcest.runtime.planning import Plan, choose
from vcest.runtime.threads import parallel
from vcest.scan.bootstrap import adjusted_p_values, largest_ratios
from vcest.scan.fitter import Fitter
from vcest.scan.general import GeneralFitter
from vcest.scan.positions import Position
from vcest.scan.rotated import RotatedFitter

_USUAL_RANK = 40  # of a position, for the forecast


@dataclass(frozen=True)
class TraitScan:
    """What the scan of one trait has found."""

    trait: str
    table: pd.DataFrame  # a row for each position
    largest_ratios: Floats  # of each replicate of the bootstrap; empty without one
    is_bootstrap_converged: bool
    summary: dict[str, object]


def scan_trait(sources: Sources, trait: str, positions: list[Position]) -> TraitScan:
    """Test each position against the null model, by the likelihood ratio.

    A variance is tested on its boundary, so the ratio is an equal mixture of chi-squared with 0 and 1 df.
    """
    settings = sources.parameters.scan
    model, record_ids = _null_model(sources, trait)
    plan = _plan(model, sources.parameters, len(positions))
    fitter = plan.method
    null = fitter.fit_null()
    # The threads go over the positions, so BLAS keeps to one.
    with threadpool_limits(1), journal.phase("positions"):
        table, factors = _fit_positions(fitter, settings, positions, record_ids)
    table["lrt"] = np.maximum(2 * (table.log_likelihood - null.log_likelihood), 0).where(table.variance > 0, 0)
    table["p_value"] = np.where(table.lrt > 0, chdtrc(1, table.lrt) / 2, 1)

    largest: Floats = np.empty(0)
    converged = True
    if settings.bootstrap:
        with threadpool_limits(1), journal.phase("bootstrap"):
            replicates = fitter.simulate(settings.bootstrap, np.random.default_rng(settings.seed))
            largest, converged = largest_ratios(replicates, factors)
        table["adjusted_p_value"] = adjusted_p_values(table.lrt.to_numpy(), largest)
    summary = {"method": plan.name, "observations": model.observations.count, "log_likelihood": null.log_likelihood}
    return TraitScan(trait, table.assign(trait=trait), largest, converged, summary)


def _id_term(parameters: Parameters) -> TermSpec:
    """The term whose levels are the positions' IDs: scan.class, or else the first with a relationship."""
    if parameters.scan.classes:
        return TermSpec.model_validate({"class": parameters.scan.classes})
    for effect in parameters.random.values():
        if effect.relationship.has_own_levels:
            return effect.terms[0]
    raise InputError(f"{parameters.where('scan')}: name the data's column of IDs with scan.class.")


def _null_model(all_traits: Sources, trait: str) -> tuple[Model, Text]:
    """The model of one trait, and the ID of each of its records."""
    parameters = all_traits.parameters
    term = _id_term(parameters)
    sources = all_traits.with_parameters(parameters.for_trait(trait) if len(parameters.traits) > 1 else parameters)
    records = sources.records
    if parameters.scan.window:
        calls = all_traits.files.markers.calls
        records.leave_out_unmatched(term, calls.ids, calls.path)
    record_ids = records.classes(term).take(records.used())
    if record_ids.null_count:
        journal.warn(
            f"{records.table.path}: {counted(record_ids.null_count, 'record')} without {':'.join(term.classes)}, "
            "and so without a QTL effect."
        )
    return build_model(sources), record_ids


def _plan(model: Model, parameters: Parameters, positions: int) -> Plan[Fitter]:
    """The cheaper method. Without a background the rotation is always that, where it applies."""
    replicates = parameters.scan.bootstrap
    plans: list[Plan[Fitter]] = []
    if RotatedFitter.applies(model) and not random_groups_obstacle(model):
        rotated = RotatedFitter(model, parameters.reml)
        cost = rotated.cost(_USUAL_RANK * positions, replicates)
        plans.append(Plan("low_rank", rotated, cost, "Woodbury's identity"))
    if model.random or not plans:
        general = GeneralFitter(model, parameters.reml)
        cost = general.cost(positions * (1 + replicates))
        plans.append(Plan("general", general, cost, "a full REML fit for each position and replicate"))
    return choose(plans, "scan", "use fewer records or replicates")


def _fit_positions(
    fitter: Fitter, settings: Scan, positions: list[Position], record_ids: Text
) -> tuple[pd.DataFrame, list[Floats]]:
    """A row for every position, and for a bootstrap the prepared factors of those that this process fitted."""
    null = fitter.fit_null()
    factors: list[Floats] = []

    def fit(position: Position) -> dict[str, object]:
        journal.progress(f"position {position.name}")
        z, trace_kept = position.factor(record_ids, settings.truncate)
        prepared = fitter.prepare(z)
        if settings.bootstrap:
            factors.append(prepared)
        estimate = fitter.fit(prepared)
        return {
            "name": position.name,
            "chromosome": position.chromosome,
            "position": position.position,
            "rank": z.shape[1],
            "variance": estimate.variance,
            "residual": estimate.residual,
            "background": estimate.background,
            "log_likelihood": estimate.log_likelihood,
            "trace_kept": trace_kept,
            "status": "ok" if estimate.converged and null.converged else "not_converged",
        }

    def fit_share(share: Sequence[Position]) -> list[dict[str, object]]:
        return parallel(fit, share)

    return pd.DataFrame(ranks.shared_map(fit_share, positions)), factors
