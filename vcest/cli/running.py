"""What all commands share: their options, and how a run begins, ends and fails."""

import errno
import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import click

import vcest
from vcest.cli.console import showing_progress
from vcest.runtime.errors import RunError
from vcest.runtime.memory import set_limit
from vcest.runtime.threads import limit_threads

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def stacked(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _bytes(context: click.Context, option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT])(?:I?B)?", text.upper())
    if not found or not float(found[1]):
        raise click.BadParameter(f"'{text}' is no amount of memory. Write it as 500M or 16G.")
    return int(float(found[1]) * 1024 ** (1 + "KMGT".index(found[2])))


PATH = click.Path(path_type=Path)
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
        "--memory", callback=_bytes, metavar="SIZE", help="As in 16G. Default: what the machine or its cgroup allows."
    ),
    process_options,
)
variances_option = click.option(
    "--variances", type=PATH, metavar="FILE", help="A variances.txt from reml, in place of the (co)variances in PARAMS."
)


@contextmanager
def process(threads: int | None, quiet: bool) -> Iterator[None]:
    """Show progress, and turn the failures that the user can mend into a message and an exit code."""
    try:
        with showing_progress(quiet):
            if threads:
                limit_threads(threads)
            yield
    except RunError as error:
        _fail(str(error), error.exit_code)
    except MemoryError as error:
        _fail(f"out of memory ({error}). Use a machine with more, or an iterative solver.", 4)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or choose another --out." if full else "Check the path and its permissions."
        _fail(f"{error.filename or 'writing the results'}: {error.strerror or error}. {remedy}", 4 if full else 2)
    except KeyboardInterrupt:
        _fail("interrupted; earlier results are as they were.", 130)


def _fail(message: str, code: int) -> NoReturn:
    click.echo(f"vcest: error: {message}", err=True)
    sys.exit(code)


def _function(name: str) -> Any:
    return import_module("vcest.prepare.convert").run_convert if name == "run_convert" else getattr(vcest, name)


def run(
    function: str,
    params: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    threads: int | None,
    quiet: bool,
    memory: int | None,
    variances: Path | None = None,
    **options: Any,
) -> None:
    """Read the parameters, call one of the package's functions, and write its result."""
    for key, path in (("out", out), ("variances", variances)):
        if path:
            overrides = (*overrides, f"{key}={json.dumps(str(path.absolute()), ensure_ascii=False)}")
    with process(threads, quiet):
        set_limit(memory)
        parameters = vcest.load_parameters(params, overrides)
        folder = out or parameters.results
        result = _function(function)(parameters, **options)
        closing = "\n".join(result.report)
        if result.command != "check":
            closing += f"\n\nWrote {', '.join(result.write(folder))} to {folder}"
        if not result.converged:
            click.echo(closing)
            sys.exit(3)
    if not quiet:
        click.echo(closing)
