"""The convert command."""

from copy import deepcopy
from functools import reduce
from operator import getitem

from vcest.params import yaml_text
from vcest.params.blupf90.syntax import Tree, is_blupf90
from vcest.params.blupf90.translate import as_yaml
from vcest.params.schema.parameters import Parameters
from vcest.runtime import journal
from vcest.runtime.errors import InputError
from vcest.store.results import Result, job


def run_convert(parameters: Parameters) -> Result:
    """Write a BLUPF90 parameter file as commented YAML, in the file params.yaml. Overrides by --set are kept.

    A line that BLUPF90 passes over is not refused here, but named at the top of the file.
    """
    return _convert(parameters.model_copy(update={"allow": (*parameters.allow, "ignored_options")}))


@job
def _convert(parameters: Parameters) -> Result:
    if parameters.file is None or not is_blupf90(yaml_text.read_text(parameters.file)):
        raise InputError(
            f"{parameters.where('')}: this is no BLUPF90 parameter file, which begins with DATAFILE. "
            "There is nothing to convert."
        )
    tree = deepcopy({key: value for key, value in parameters.written.items() if key != "out"})
    for finding in parameters.start_values:
        journal.warn(f"{finding.problem} {finding.remedy}")
        _leave_to_be_estimated(tree, finding.ids[0])
    left_out = (*parameters.refusals, *parameters.start_values)
    remarks = [finding.problem.replace(str(parameters.file), parameters.file.name) for finding in left_out]
    text = as_yaml(tree, parameters.file, parameters.results, remarks)
    return Result("convert", {}, {}, [f"Converted {parameters.file}"], files={"params.yaml": text.encode()})


def _leave_to_be_estimated(tree: Tree, section: str) -> None:
    """In YAML a matrix that is written counts as given, so one that is only a start is left out."""
    keys = reduce(getitem, section.split("."), tree)
    if keys.get("estimate", True):
        del keys["covariance"]
        keys.pop("keep_zeros", None)
