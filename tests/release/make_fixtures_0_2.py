"""Makes the files under stored_0_2/. Run it with the Python of an installation of vcest 0.2.0.

Like those of make_fixtures.py, whose data they share, the files are frozen.
"""

import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
STORED = HERE / "stored_0_2"

CHAIN = ["gibbs.chains=1", "gibbs.ess=0"]
BINARY = [
    "traits={y1: {column: sex, type: binary, levels: [F, M]}}",
    "fixed=[]",
    "residual=null",
    "random.genetic.covariance=0.2",
]
BINARY += ["random.permanent=null", "random.genetic.prior={scale: 2, df: 10}", "pedigree.groups.random=1"]
BINARY += ["reml=null"]

# The folder, the command, the example, its settings, and the setting that stops it early.
CHECKPOINTS = {
    "reml_exact": ("reml", "maternal.yaml", ["reml.engine=sparse"], "reml.max_iterations=1"),
    "reml_monte_carlo": (
        "reml",
        "repeatability.yaml",
        ["reml.engine=monte_carlo", "reml.samples=30"],
        "reml.max_iterations=1",
    ),
    "blup_markers": ("blup", "single_step.yaml", ["blup.single_step=markers"], "blup.max_iterations=12"),
    "gibbs_linear": ("gibbs", "repeatability.yaml", CHAIN, "gibbs={chains: 1, iterations: 40}"),
    "gibbs_binary": ("gibbs", "repeatability.yaml", [*BINARY, *CHAIN], "gibbs={chains: 1, iterations: 40}"),
}
FLAGGED_CORE = "genotypes.apy={core: ../data_samples/core.txt, flag_column: 2}"
NO_RANGE = "random.genetic.terms=[{class: animal, covariate: age, legendre: 1}]"


def command(job, example, folder, settings, code=0):
    options = [word for setting in settings for word in ("--set", setting)]
    words = [job, f"params_examples/{example}", "--out", str(STORED / folder), *options, "--quiet"]
    assert subprocess.run([sys.executable, "-P", "-m", "vcest", *words], cwd=HERE).returncode == code, words


def keep_only(folder, *names):
    for path in (STORED / folder).iterdir():
        if path.name not in names:
            path.unlink()


def main():
    shutil.rmtree(STORED, ignore_errors=True)
    for name, (job, example, settings, stop) in CHECKPOINTS.items():
        command(job, example, name, [*settings, stop], code=3)
        keep_only(name, f"{job}.checkpoint.npz")

    genotyped = [line.split()[1] for line in (HERE / "data_samples/herd/chip.fam").read_text().splitlines()]
    flags = "".join(f"{name} {int(row < 20)} {int(20 <= row < 45)}\n" for row, name in enumerate(genotyped))
    (HERE / "data_samples/core.txt").write_text(flags)
    command("makeG", "routine.yaml", "apy", [FLAGGED_CORE])
    keep_only("apy", "apy.npz")

    command("reml", "random_regression.yaml", "curve", [NO_RANGE])
    keep_only("curve", "reml.json", "variances.txt")
    command("gibbs", "repeatability.yaml", "liability", [*BINARY, *CHAIN, "gibbs.iterations=40"])
    keep_only("liability", "gibbs.json", "variances.txt")

    # An evaluation, and then a blup at other variances, which leaves the first one's files behind.
    command("evaluate", "repeatability.yaml", "mixed", [])
    command("blup", "repeatability.yaml", "mixed", ["residual.covariance=80"])
    for path in STORED.glob("*/*.json"):
        path.write_text(path.read_text().replace(f"{HERE.absolute()}/", ""))


if __name__ == "__main__":
    main()
