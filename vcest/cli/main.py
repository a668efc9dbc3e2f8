"""The commands. Nothing numerical is imported before one of them runs."""

import gc
import os
from pathlib import Path
from typing import Any

import click

import vcest
from vcest.cli.running import PATH, Decorator, model_options, process, process_options, run, stacked, variances_option


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(vcest.__version__, prog_name="vcest")
def cli() -> None:
    """Variance components, breeding values and reliabilities from records, pedigrees and genotypes.

    PARAMS is a YAML or BLUPF90 parameter file. Each command works from your own files; none needs another to have run.

    \b
    Exit codes: 0 done, 2 bad input, 3 not converged, 4 out of memory or disk, 1 a fault in vcest.
    """


def main() -> None:
    """Run as a process of its own, which has no use for collecting its modules, early or at the end."""
    # NumPy and SciPy each have a pool of BLAS threads. Idle ones should soon sleep, and not spin against the other.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    gc.set_threshold(1_000_000)
    try:
        cli(prog_name="vcest")
    finally:
        gc.freeze()


_resume_option = click.option("--resume", is_flag=True, help="Go on from the checkpoint of a run that was stopped.")


def _matrix_options(*names: str, more: tuple[str, ...] = ()) -> Decorator:
    formats = click.Choice(["text", "gcta", "npy", *more])
    return stacked(
        click.option(
            "--save",
            type=click.Choice(names, case_sensitive=False),
            multiple=True,
            metavar="|".join(names),
            help="Also write this matrix.",
        ),
        click.option(
            "--format",
            "matrix_format",
            type=formats,
            help="Of dense matrices. Default: text up to 2,000 animals, then gcta.",
        ),
    )


@cli.command()
@model_options
@variances_option
def check(**options: Any) -> None:
    """Validate the inputs, and forecast method, memory and time."""
    run("run_check", **options)


@cli.command()
@model_options
@_matrix_options("Ainv", "A22", more=("blupf90",))
def renumber(**options: Any) -> None:
    """Order the pedigree, compute inbreeding and code the levels.

    --format blupf90 also writes renf90.par and the files that it names.
    """
    run("run_renumber", **options)


@cli.command("makeG")
@model_options
@_matrix_options("G", "Gblend", "Ginv", "A22", "Hinv")
def make_g(**options: Any) -> None:
    """Check the genotypes and build the genomic relationship matrix."""
    run("run_make_g", **options)


@cli.command()
@model_options
@variances_option
@_resume_option
def reml(**options: Any) -> None:
    """Estimate the (co)variances."""
    run("run_reml", checkpoint=True, **options)


@cli.command()
@model_options
@variances_option
def blup(**options: Any) -> None:
    """Solve for breeding values at given (co)variances."""
    run("run_blup", **options)


@cli.command()
@model_options
@variances_option
def reliability(**options: Any) -> None:
    """Compute prediction error variances and reliabilities."""
    run("run_reliability", **options)


@cli.command()
@model_options
@click.option("--effects", type=PATH, metavar="FILE", help="A markers.txt from blup. Default: the one in the results.")
@click.option("--genotypes", type=PATH, metavar="FILE", help="Of the new animals. Default: the file in PARAMS.")
def predict(**options: Any) -> None:
    """Predict newly genotyped animals from saved marker effects."""
    run("run_predict", **options)


@cli.command()
@model_options
def scan(**options: Any) -> None:
    """Scan the genome for QTL by variance components."""
    run("run_scan", **options)


@cli.command()
@model_options
def convert(**options: Any) -> None:
    """Turn a BLUPF90 parameter file into commented YAML."""
    run("run_convert", **options)


def _count(name: str, default: int, least: int, text: str) -> Decorator:
    return click.option(name, type=click.IntRange(least), default=default, show_default=True, metavar="N", help=text)


def _share(name: str, default: float, text: str, least: float = 0.0) -> Decorator:
    return click.option(
        name, type=click.FloatRange(least, 0.99), default=default, show_default=True, metavar="X", help=text
    )


@cli.command()
@click.option("--out", type=PATH, required=True, metavar="DIR", help="Folder for the files.")
@_count("--animals", 2000, 20, "In the pedigree.")
@_count("--generations", 10, 1, "Of equal size, the founders included.")
@_count("--traits", 2, 1, "Named y1, y2 and so on.")
@_count("--genotyped", 0, 0, "Drawn from the latest generations.")
@_count("--markers", 2048, 1, "Evenly spaced on the chromosomes.")
@_count("--chromosomes", 10, 1, "Each is one Morgan long.")
@_count("--group-size", 40, 1, "Records in a contemporary group, on average.")
@_count("--repeats", 1, 1, "Records on each animal. More than one adds permanent effects and a genetic slope on age.")
@_count("--parent-groups", 0, 0, "Unknown-parent groups among the founders.")
@_share("--heritability", 0.3, "Among the founders.", 0.01)
@_share("--correlation", 0.5, "Genetic, between neighbouring traits.", -0.99)
@_share("--maternal", 0.0, "Share of the variance that is maternal genetic.")
@_share("--sires", 0.04, "Share of the males that is selected.", 1e-6)
@_share("--moved", 0.1, "Share of the animals that leave their dam's herd.")
@_share("--missing", 0.0, "Share of the trait values.")
@_share("--missing-calls", 0.0, "Share of the genotype calls.")
@click.option("--genotype-format", type=click.Choice(["plink", "blupf90"]), default="plink", show_default=True)
@_count("--seed", 1, 0, "The same seed gives the same files.")
@process_options
def simulate(out: Path, threads: int | None, quiet: bool, **options: Any) -> None:
    """Simulate a selected population, with a parameter file ready to run."""
    with process(threads, quiet):
        from vcest.simulate.job import run_simulate
        from vcest.simulate.scheme import Scheme

        files = run_simulate(Scheme(**options), out)
    if not quiet:
        click.echo(f"Wrote {', '.join(files)} to {out}")
