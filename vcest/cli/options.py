"""The options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path

import click

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
PATH = click.Path(path_type=Path)
_UNIT_BYTES = {"K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that applies these as if they stood above each other."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _bytes(context: click.Context, option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    match = re.fullmatch(r"(?P<number>\d+\.?\d*)\s*(?P<unit>[KMGT])(?:I?B)?", text.upper())
    if not match or not float(match["number"]):
        raise click.BadParameter(f"'{text}' is no amount of memory. Write it as 500M or 16G.")
    return int(float(match["number"]) * _UNIT_BYTES[match["unit"]])


process_options = stacked(
    click.option("--threads", type=click.IntRange(1), metavar="N", help="Threads to use. Default: the cores granted."),
    click.option("--quiet", is_flag=True, help="Print nothing unless the run fails."),
)
model_options = stacked(
    click.argument("params", type=PATH),
    click.option("--out", type=PATH, metavar="DIR", help="Folder for the results. Default: 'results' beside PARAMS."),
    click.option(
        "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override one key, as in reml.update=em."
    ),
    click.option(
        "--memory", callback=_bytes, metavar="SIZE", help="As in 16G. For each process. Default: what is granted."
    ),
    process_options,
)
variances_option = click.option(
    "--variances", type=PATH, metavar="FILE", help="A variances.txt from reml, in place of the (co)variances in PARAMS."
)
resume_option = click.option("--resume", is_flag=True, help="Go on from the checkpoint of a run that was stopped.")


def matrix_options(*names: str, more: tuple[str, ...] = ()) -> Decorator:
    """--save for the matrices of these names, and --format with any ``more`` formats."""
    choice = click.Choice(names, case_sensitive=False)
    formats = click.Choice(["text", "gcta", "npy", *more])
    return stacked(
        click.option("--save", type=choice, multiple=True, metavar="|".join(names), help="Also write this matrix."),
        click.option(
            "--format",
            "matrix_format",
            type=formats,
            help="Of dense matrices. Default: text up to 2,000 animals, then gcta.",
        ),
    )
