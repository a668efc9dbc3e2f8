"""Solves with a supernodal factor, panel by panel. L1 is a panel's diagonal block, and L2 the rows beneath."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from vcest.kernels.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, gemv, trsm, trsv
from vcest.kernels.jit import kernel, known_when_compiling
from vcest.kernels.pointers import at
from vcest.linalg.skinny import product_kernel, transposed_product_kernel
from vcest.linalg.supernodal.panels import SMALL_PRODUCT, Layout
from vcest.runtime.arrays import Floats

_MOST_UNROLLED = 8  # right-hand sides; with more, unrolling gains too little

Solve = Callable[[Layout, Floats, Floats, Floats], None]


class Solves(NamedTuple):
    forward: Solve
    backward: Solve


def solves_for(layout: Layout, sides: int) -> Solves:
    return _solves(known_when_compiling(sides, len(layout.rows)) if sides <= _MOST_UNROLLED else 0)


@cache
def _solves(known_sides: int) -> Solves:
    least_for_blas = 4 * SMALL_PRODUCT if known_sides else SMALL_PRODUCT
    is_skinny = known_sides > 1
    add_l2_times = transposed_product_kernel(max(known_sides, 1))  # a panel's columns are the rows of its transpose
    add_l2t_times = product_kernel(max(known_sides, 1))

    @kernel
    def forward(layout: Layout, values: Floats, x: Floats, work: Floats) -> None:
        """Overwrite X (equations by right-hand sides) with L^-1 X. It is row-major, so BLAS sees its transpose."""
        sides = known_sides or x.shape[1]
        for panel in range(len(layout.height)):
            start = layout.value_start[panel]
            height = layout.height[panel]
            first_column = layout.first_column[panel]
            width = layout.first_column[panel + 1] - first_column
            rows = at(layout.rows, layout.row_start[panel])
            if height * width * sides < least_for_blas:
                for j in range(width):
                    column = at(values, start + j * height)
                    known = at(x, (first_column + j) * sides)
                    for side in range(sides):
                        known[side] /= column[j]
                    for i in range(j + 1, height):
                        unknown = at(x, rows[i] * sides)
                        for side in range(sides):
                            unknown[side] -= column[i] * known[side]
                continue
            l1 = at(values, start)
            l2 = at(values, start + width)
            below = height - width
            known = at(x, first_column * sides)
            if sides == 1:  # the routines for matrices would copy the panel first
                trsv(LOWER, PLAIN, PLAIN, width, l1, height, known, 1)
                gemv(PLAIN, below, width, 1, l2, height, known, 1, 0, at(work, 0), 1)
            else:
                trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, sides, width, 1, l1, height, known, sides)
                if is_skinny:
                    for k in range(below * sides):
                        at(work, 0)[k] = 0
                    add_l2_times(values, start + width, height, width, below, x[first_column:], work)
                else:
                    gemm(PLAIN, TRANSPOSED, sides, below, width, 1, known, sides, l2, height, 0, at(work, 0), sides)
            for i in range(below):
                for side in range(sides):
                    x[rows[width + i], side] -= work[i, side]

    @kernel
    def backward(layout: Layout, values: Floats, x: Floats, work: Floats) -> None:
        """Overwrite X with L^-T X, from the last panel to the first."""
        sides = known_sides or x.shape[1]
        for panel in range(len(layout.height) - 1, -1, -1):
            start = layout.value_start[panel]
            height = layout.height[panel]
            first_column = layout.first_column[panel]
            width = layout.first_column[panel + 1] - first_column
            rows = at(layout.rows, layout.row_start[panel])
            if height * width * sides < least_for_blas:
                for j in range(width - 1, -1, -1):
                    column = at(values, start + j * height)
                    unknown = at(x, (first_column + j) * sides)
                    for i in range(j + 1, height):
                        known = at(x, rows[i] * sides)
                        for side in range(sides):
                            unknown[side] -= column[i] * known[side]
                    for side in range(sides):
                        unknown[side] /= column[j]
                continue
            l1 = at(values, start)
            l2 = at(values, start + width)
            below = height - width
            unknown = at(x, first_column * sides)
            for i in range(below):
                for side in range(sides):
                    work[i, side] = -x[rows[width + i], side]
            if sides == 1:
                gemv(TRANSPOSED, below, width, 1, l2, height, at(work, 0), 1, 1, unknown, 1)
                trsv(LOWER, TRANSPOSED, PLAIN, width, l1, height, unknown, 1)
            else:
                if is_skinny:
                    add_l2t_times(values, start + width, height, width, below, work, x[first_column:])
                else:
                    gemm(PLAIN, PLAIN, sides, width, below, 1, at(work, 0), sides, l2, height, 1, unknown, sides)
                trsm(RIGHT, LOWER, PLAIN, PLAIN, sides, width, 1, l1, height, unknown, sides)

    return Solves(forward, backward)
