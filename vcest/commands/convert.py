"""The convert command."""

from vcest.params import yaml_text
from vcest.params.blupf90.syntax import is_blupf90
from vcest.params.blupf90.translate import as_yaml
from vcest.params.schema import Parameters
from vcest.runtime.errors import InputError
from vcest.store.results import Result, job


@job
def run_convert(parameters: Parameters) -> Result:
    """Write a BLUPF90 parameter file as commented YAML, in the file params.yaml. Overrides by --set are kept."""
    if parameters.file is None or not is_blupf90(yaml_text.read_text(parameters.file)):
        raise InputError(
            f"{parameters.where('')}: this is no BLUPF90 parameter file, which begins with DATAFILE. "
            "There is nothing to convert."
        )
    tree = {key: value for key, value in parameters.written.items() if key != "out"}
    text = as_yaml(tree, parameters.file, parameters.results)
    return Result("convert", {}, {}, [f"Converted {parameters.file}"], files={"params.yaml": text.encode()})
