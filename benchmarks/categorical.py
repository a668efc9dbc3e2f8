"""Gibbs sampling beside a plain single-site sampler, and a threshold model beside the linear one."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import benchmark, profile, simulated, vcest
from benchmarks.herds import CHIP, UNTIDY
from benchmarks.single_site import heritabilities
from vcest import load_parameters
from vcest.gibbs.draws import diagnose
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources

_PLAIN_ITERATIONS = 80_000
_ITERATIONS = 10_000
_BURN_IN = 1000
_INCIDENCE = 0.3
LINEAR = ("fixed=[cg]", "random={genetic: {terms: animal, relationship: pedigree}}", "residual=null")
BINARY = (
    "data=binary.txt",
    "traits={y1: {type: binary}}",
    "fixed=[]",
    "random={cg: {terms: cg}, genetic: {terms: animal, relationship: pedigree}}",
    "residual=null",
)


def with_binary(folder: Path) -> Path:
    """Write binary.txt, in which y1 is cut in two."""
    records = pd.read_csv(folder / "records.txt", sep="\t")
    records["y1"] = (records.y1 > records.y1.quantile(1 - _INCIDENCE)) + 0 * records.y1
    records.to_csv(folder / "binary.txt", sep="\t", index=False, na_rep="NA")
    return folder


@benchmark
def gibbs() -> Iterator[str]:
    """Effective samples of the heritability for each second of sampling, with one chain on one thread.

    Selection makes a genetic trend, which the plain sampler is very slow to follow. Two generations have little.
    """
    for name, options in (("selected", {}), ("two generations", {"generations": 2, "sires": 0.05})):
        for line in _both_samplers(with_binary(simulated(animals=16_000, traits=1, **options))):
            yield f"{name}, {line}"


def _both_samplers(folder: Path) -> Iterator[str]:
    for kind, model_keys in (("linear", LINEAR), ("binary", BINARY)):
        settings = (*model_keys, "gibbs.chains=1", "gibbs.ess=0")
        for iterations, burn_in in ((100, 0), (_ITERATIONS, _BURN_IN)):
            lengths = (f"gibbs.iterations={iterations}", f"gibbs.burn_in={burn_in}")
            run = vcest("gibbs", folder, *settings, *lengths, flags=("--threads", "1"), compare=False)
        ours = pd.read_csv(run.out / "derived.txt", sep="\t").query("name == 'ratio' and group == 'genetic'").iloc[0]
        each = run.summary["seconds"]["sampling"] / _ITERATIONS
        rate = ours.ess / (each * (_ITERATIONS - _BURN_IN))

        model = build_model(Sources(load_parameters(folder / "params.yaml", settings)))
        heritabilities(model, 1)
        began = time.thread_time()
        plain = heritabilities(model, _PLAIN_ITERATIONS)[_BURN_IN:]
        plain_each = (time.thread_time() - began) / _PLAIN_ITERATIONS
        plain_ess = diagnose(plain[None, None])[0][0]
        plain_rate = plain_ess / (plain_each * len(plain))
        yield (
            f"{kind}: {rate:.1f} a second, {rate / plain_rate:.1f} times the plain sampler's {plain_rate:.2f}; "
            f"iterations of {each * 1e3:.2f} and {plain_each * 1e3:.2f} ms; {ours.ess:.0f} and "
            f"{plain_ess:.0f} effective samples; heritabilities {ours.estimate:.3f} ({ours.se:.3f}) and "
            f"{plain.mean():.3f} ({plain.std():.3f})"
        )


def _joint_keys(folder: Path) -> tuple[str, ...]:
    """The simulated (co)variances, with y1 on the scale of its liability."""
    parameters = load_parameters(folder / "params.yaml")
    residual = np.array(parameters.residual.covariance)
    scale = np.array([residual[0, 0] ** -0.5, 1])
    genetic = np.outer(scale, scale) * parameters.random["genetic"].covariance
    return (
        "data=binary.txt",
        "traits={y1: {type: binary}, y2: y2}",
        f"random.genetic.covariance={genetic.tolist()}",
        f"residual={(np.outer(scale, scale) * residual).tolist()}",
    )


@benchmark
def joint_blup() -> Iterator[str]:
    for animals, markers in ((60_000, 500), (200_000, 25_600)):  # the first compiles the kernels
        sizes = {"animals": animals, "genotyped": animals // 10, "markers": markers}
        folder = with_binary(simulated(**sizes, traits=2, **UNTIDY, **CHIP))
        linear = vcest("blup", folder, "blup.single_step=markers", compare=False)
        joint = vcest("blup", folder, "blup.single_step=markers", *_joint_keys(folder), compare=False)
    yield f"linear, {linear.summary['iterations']} iterations: {linear}"
    yield (
        f"binary and linear, {joint.summary['newton_steps']} steps and {joint.summary['iterations']} iterations: "
        f"{joint}, {joint.seconds / linear.seconds:.1f} times that; {profile(joint, 6)}"
    )
