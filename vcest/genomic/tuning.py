"""Putting G on the base of the pedigree: the a and b of a + b G."""

from typing import NamedTuple

from vcest.runtime.arrays import Array


class Means(NamedTuple):
    """Of a matrix of order n."""

    n: int
    diagonal: float
    overall: float

    @classmethod
    def of(cls, matrix: Array) -> "Means":
        return cls(len(matrix), float(matrix.diagonal().mean()), float(matrix.mean()))

    @property
    def off_diagonal(self) -> float:
        return (self.n * self.overall - self.diagonal) / (self.n - 1) if self.n > 1 else 0.0


def tuning(method: str, g: Means, a22: Means) -> tuple[float, float]:
    """``means`` follows Christensen and others (2012); ``shift`` and ``fst`` follow Vitezica and others (2011)."""
    gap = a22.overall - g.overall
    if method in ("means", "unit"):
        a22 = Means(g.n, 1.0, 1 / g.n) if method == "unit" else a22
        slope = (a22.diagonal - a22.off_diagonal) / max(g.diagonal - g.off_diagonal, 1e-300)
        return a22.off_diagonal - slope * g.off_diagonal, slope
    return {"shift": (gap, 1.0), "fst": (gap, 1 - gap / 2), "none": (0.0, 1.0)}[method]
