"""Makes the data and the stored files beside it. Run it with the Python of an installation of vcest 0.1.0.

The files are frozen: they are what users of that version have on their disks. This script records how they came about.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent

HERD = "--animals 240 --generations 6 --genotyped 210 --markers 240 --maternal 0.15 --missing 0.1 --group-size 20"
REPEATED = "--animals 120 --generations 4 --traits 1 --repeats 4 --parent-groups 3"

# The folder under stored/, the example, and the settings of each run that is stopped early.
CHECKPOINTS = {
    "reml_exact": ("reml", "maternal.yaml", ["reml.engine=sparse"]),
    "reml_monte_carlo": ("reml", "repeatability.yaml", ["reml.engine=monte_carlo", "reml.samples=30"]),
    "blup_regular": ("blup", "single_step.yaml", ["blup.solver=pcg", "blup.single_step=regular"]),
    "blup_markers": ("blup", "single_step.yaml", ["blup.solver=pcg", "blup.single_step=markers"]),
    "blup_groups": ("blup", "repeatability.yaml", ["blup.solver=pcg"]),
}
SMALL_CORE = "genotypes.apy.core=30"


def command(*words, settings=(), code=0):
    options = [word for setting in settings for word in ("--set", setting)]
    done = subprocess.run([sys.executable, "-m", "vcest", *words, *options, "--quiet"], cwd=HERE)
    assert done.returncode == code, words


def keep_only(folder, *names):
    for path in (HERE / folder).iterdir():
        if path.name not in names:
            path.unlink()


def example_numbers(path):
    """The REML fit of an example, and some solutions at the variances that it stores."""
    import vcest

    fit = vcest.run_reml(vcest.load_parameters(path, ["reml.engine=auto", "reml.samples=null"]))
    folder = HERE / "stored" / "examples" / path.stem
    fit.write(folder)
    keep_only(folder, "variances.txt")
    result = vcest.run_blup(vcest.load_parameters(path, [f"variances={folder / 'variances.txt'}"]))
    solutions = result.tables["solutions"].query("group != 'fixed'")
    sample = solutions.iloc[len(solutions) // 16 :: len(solutions) // 8]
    keys = sample[["group", "term", "trait", "level"]].astype(str).agg(" ".join, axis=1)
    return {
        "converged": fit.converged,
        "log_likelihood": fit.summary["log_likelihood"],
        "solutions": dict(zip(keys, sample.solution.round(6))),
    }


def make_checkpoint(name, job, example, settings):
    """Returns the iterations that the whole run takes. A solve is stopped near its end, and REML near its start."""
    import vcest

    whole = getattr(vcest, f"run_{job}")(vcest.load_parameters(HERE / "params_examples" / example, settings))
    iterations = whole.summary["iterations"]
    stop = 1 if job == "reml" else iterations * 4 // 5
    settings = [*settings, f"{job}.max_iterations={stop}"]
    command(job, f"params_examples/{example}", "--out", f"stored/{name}", settings=settings, code=3)
    keep_only(f"stored/{name}", f"{job}.checkpoint.npz")
    return iterations


def main():
    shutil.rmtree(HERE / "stored", ignore_errors=True)
    for name, options in (("herd", HERD), ("repeated", REPEATED)):
        command("simulate", "--out", f"data_samples/{name}", *options.split())
        keep_only(f"data_samples/{name}", "records.txt", "pedigree.txt", "chip.bed", "chip.bim", "chip.fam")

    numbers = {path.name: example_numbers(path) for path in sorted((HERE / "params_examples").iterdir())}
    iterations = {name: make_checkpoint(name, *run) for name, run in CHECKPOINTS.items()}
    (HERE / "stored" / "numbers.json").write_text(json.dumps(numbers | {"iterations": iterations}, indent=1) + "\n")

    command("makeG", "params_examples/routine.yaml", "--out", "stored/apy", settings=[SMALL_CORE])
    keep_only("stored/apy", "apy.npz")
    for job in ("reml", "evaluate", "predict"):
        settings = ["blup.marker_effects=true"]
        command(job, "params_examples/single_step.yaml", "--out", "stored/evaluation", settings=settings)
    for path in (HERE / "stored" / "evaluation").glob("*.json"):
        path.write_text(path.read_text().replace(f"{HERE.absolute()}/", ""))


if __name__ == "__main__":
    main()
