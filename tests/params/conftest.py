import numpy as np
import pytest

from vcest import load_parameters


@pytest.fixture
def load(case):
    records, codes = case.records, {name: n + 1 for n, name in enumerate(case.ids)} | {"0": 0}
    records[["animal", "dam", "herd", "sex", "age", "a", "b"]].to_csv(
        case.folder / "data.txt", sep=" ", header=False, index=False, na_rep="0"
    )
    lines = [
        line + f" {n % 3 + 1} {1990 + case.ids.index(line.split()[0]) // 13}"
        for n, line in enumerate((case.folder / "pedigree.txt").read_text().splitlines()[1:])
    ]
    (case.folder / "ped.txt").write_text("\n".join(lines))
    np.savetxt(
        case.folder / "coded.txt",
        np.column_stack([records.p, records.herd - 1, records.animal.map(codes), records.dam.map(codes)]),
        "%.17g",
    )
    np.savetxt(case.folder / "coded.ped", np.column_stack([np.arange(1, 51), case.parent + 1]), "%d")
    digits = ("".join(str(int(x)) for x in np.nan_to_num(row, nan=5)) for row in case.dosage)
    (case.folder / "snp").write_text("".join(f"x{n:02d} {row}\n" for n, row in enumerate(digits)))
    (case.folder / "snp_XrefID").write_text("".join(f"{i + 1} x\n" for i in case.genotyped))

    def load(text, *overrides):
        (case.folder / "model.par").write_text(text)
        return load_parameters(case.folder / "model.par", overrides)

    return load
