"""Under the null hypothesis the p-values of gwas are uniform, in beef herds with two breeds that differ."""

import numpy as np
import pandas as pd
import pytest
from livestock import herd, write_records

from vcest import load_parameters, run_gwas
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.mme.sampling import simulate

LEVELS = np.array([0.5, 0.05, 0.001])
REPLICATES = 3


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_p_values_are_uniform(tmp_path, method):
    """The records are drawn from the model, and the groups' values are two genetic standard deviations apart."""
    herd(tmp_path, "beef", 4000, 400, 10_240)
    parameters = load_parameters(tmp_path / "params.yaml", [f"gwas.method={method}", "gwas.plot=false"])
    sources = Sources(parameters)
    model = build_model(sources)
    records = pd.read_csv(tmp_path / "records.txt", sep="\t", dtype=str, keep_default_na=False)
    rng = np.random.default_rng(1)
    effects, y = simulate(model, model.given_roots(), rng, REPLICATES)
    genetic = model.genetic
    deviations = np.sqrt(model.matrices[0].given.diagonal())[:, None]
    effects[0] += genetic.from_fixed_levels(
        2 * deviations * rng.normal(size=(genetic.fixed_levels, genetic.width, REPLICATES))
    )
    for effect, u in zip(model.random, effects):
        effect.z_times(u, y)
    p_values = []
    for replicate in np.moveaxis(y, 2, 0):
        values = np.where(model.observations.observed, replicate.astype(str), "NA")
        records.loc[sources.records.used(), list(model.traits)] = values
        write_records(records, tmp_path / "records.txt")
        p_values.append(run_gwas(parameters).tables["associations"].p_value.dropna())
    p_values = np.concatenate(p_values)
    shares = (p_values[:, None] < LEVELS).mean(0)
    print(f"\n{method}: of {len(p_values):,} p-values, {np.round(shares, 4)} lie below {LEVELS}", end="")
    assert (np.abs(shares / LEVELS - 1) < [0.04, 0.15, 0.6]).all()
