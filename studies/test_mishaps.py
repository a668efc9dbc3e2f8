"""A mishap in the files ends in a refusal, or costs next to no accuracy. An ordinarily untidy herd just runs."""

import copy
from functools import cache

import mishaps
import numpy as np
import pandas as pd
import pytest

from vcest import InputError, run_blup, run_evaluate, run_predict, run_reml

SEEDS = (1, 2, 3)
MOST_LOST = 0.02


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """A clean herd for a seed."""
    herds = {seed: mishaps.simulated(tmp_path_factory.mktemp("herd"), seed) for seed in SEEDS}
    return lambda seed: copy.deepcopy(herds[seed])


def values_of(table):
    rows = table.query("group == 'genetic'")
    return pd.Series(rows.solution.to_numpy(), rows.level.tolist()).dropna()


def accuracies(clean, values):
    """Correlations with the true values: of the candidates, and of all animals. One without a value gets the mean."""
    chosen = (clean.candidates, clean.truth.index)
    return np.array([clean.truth[ids].corr(values.reindex(ids).fillna(values.reindex(ids).mean())) for ids in chosen])


def fitted(herd, folder):
    """The breeding values at the variances that REML estimates."""
    return values_of(run_reml(herd.parameters(folder)).tables["solutions"])


@pytest.fixture(scope="module")
def clean_accuracies(fresh, tmp_path_factory):
    return cache(lambda seed: accuracies(fresh(seed), fitted(fresh(seed), tmp_path_factory.mktemp("clean"))))


def outcome(loss_of):
    """The accuracy that is lost, or the names of the findings that refuse the run."""
    try:
        return loss_of()
    except InputError as refusal:
        names = [found.name for found in getattr(refusal, "findings", ()) if found.action == "refused"]
        return "refused: " + ", ".join(dict.fromkeys(names))


def judge(name, outcomes):
    print(f"\n| {name} | " + " | ".join(x if isinstance(x, str) else f"{x:.3f}" for x in outcomes) + " |")
    assert all(isinstance(lost, str) or lost <= MOST_LOST for lost in outcomes)


@pytest.mark.parametrize("name", mishaps.MISHAPS)
def test_a_mishap_is_refused_or_harmless(fresh, clean_accuracies, tmp_path, name):
    def lost(seed):
        herd = fresh(seed)
        expected = clean_accuracies(seed)
        at_best = mishaps.MISHAPS[name](herd)
        if isinstance(at_best, mishaps.Herd):
            best = accuracies(fresh(seed), fitted(at_best, tmp_path))
            print(f"\n{name}, seed {seed}: at best {(expected - best).max():.3f} is lost")
            expected = best
        return float((expected - accuracies(fresh(seed), fitted(herd, tmp_path))).max())

    judge(name, [outcome(lambda seed=seed: lost(seed)) for seed in SEEDS])


@pytest.mark.parametrize("name", mishaps.NEW_BATCH_MISHAPS)
def test_a_mishap_in_a_new_batch_is_refused_or_harmless(fresh, tmp_path, name):
    def lost(seed):
        herd = fresh(seed)
        batch = copy.deepcopy(herd)
        is_young = herd.is_young_sample
        herd.samples, herd.calls = herd.samples[~is_young], herd.calls[~is_young]
        batch.samples, batch.calls = batch.samples[is_young], batch.calls[is_young]
        herd.overrides = ["blup.marker_effects=true"]
        parameters = herd.parameters(tmp_path)
        run_blup(parameters).write(parameters.results)

        def predicted():
            mishaps.write_plink(tmp_path / "new.bed", batch.samples, batch.calls)
            return values_of(run_predict(parameters, genotypes=tmp_path / "new.bed").tables["predictions"])

        clean = predicted()
        mishaps.NEW_BATCH_MISHAPS[name](batch)
        spoilt = predicted()
        truth = herd.truth[spoilt.index]
        return float(truth.corr(clean[spoilt.index]) - truth.corr(spoilt))

    judge(name, [outcome(lambda seed=seed: lost(seed)) for seed in SEEDS])


def test_untidy_herds_run_and_keep_their_right_samples(fresh, tmp_path):
    """A herd has only five wrong samples, so they are counted over all the seeds."""
    wrong_gone = []
    for seed in SEEDS:
        herd = fresh(seed)
        mishaps.wrong_sires(herd, 0.02)
        wrong = herd.samples[mishaps.swap(herd, 0.005)]
        mishaps.slipped_decimal_points(herd)
        is_genotyped = run_evaluate(herd.parameters(tmp_path)).tables["animals"].set_index("id").genotyped
        right_kept = is_genotyped[np.setdiff1d(herd.samples, wrong)].mean()
        wrong_gone.append(1 - is_genotyped[wrong].mean())
        print(f"\nseed {seed}: {right_kept:.1%} of the right samples stay, and {wrong_gone[-1]:.0%} of the wrong go")
        assert right_kept >= 0.98
    assert np.mean(wrong_gone) >= 2 / 3
