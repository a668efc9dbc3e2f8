"""The report command: one self-contained page about a folder of results."""

import base64
from importlib import resources
from importlib.util import find_spec
from pathlib import Path

from vcest.io.tables.writing import shown
from vcest.report import plots
from vcest.report.folder import ResultsFolder
from vcest.report.section import PageSection
from vcest.report.sections import sections
from vcest.report.top_animals import Selection
from vcest.runtime.errors import InputError
from vcest.store.results import Result, job


@job
def run_report(
    folder: str | Path,
    top: int = 10,
    sex: str | None = None,
    born: tuple[int, int] | None = None,
    min_reliability: float | None = None,
) -> Result:
    """The file report.html. The other arguments choose the animals for its lists of the best.

    >>> files = vcest.run_evaluate(vcest.load_parameters("params_examples/single_step.yaml")).write("herd")
    >>> list(vcest.run_report("herd", top=5).files)
    ['report.html']
    """
    if not (plots.available() and find_spec("jinja2")):
        raise InputError("the report needs matplotlib and Jinja2. Install vcest with its 'report' extra.")
    results = ResultsFolder(Path(folder))
    parts = list(sections(results, Selection(top, sex, born, min_reliability)))
    titles = ", ".join(_in_a_sentence(section.title) for section in parts) or "warnings"
    return Result("report", {}, {}, [f"Reported on {titles}"], files={"report.html": _page(results, parts).encode()})


def _in_a_sentence(title: str) -> str:
    """In lower case, unless it begins with a symbol such as G."""
    return title if len(title.split()[0]) == 1 else title[0].lower() + title[1:]


def _page(results: ResultsFolder, parts: list[PageSection]) -> str:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cells"] = shown
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    template = environment.from_string(resources.files("vcest.report").joinpath("report.html").read_text("utf-8"))
    name = results.path.resolve().name
    return template.render(name=name, runs=results.runs, warnings=results.warnings, sections=parts)
