"""Views of rows as the matrices of their layout, and the choice of dense or diagonal factors.

In a batch of problems, the leading axes of the rows index the problems.
"""

from typing import NamedTuple

from ...arrays.ops import Array, TorchOps, as_complex
from ...space.flat import Matrices, Split, whole_layout

# The longest axis that normally gets a dense factor. On an axis of length n, such a factor costs n
# multiplications for each entry of the matrix.
MAX_DENSE_AXIS = 512
# The limit on the entries of all dense factors together. If the parameters have more entries than
# this, their number is the limit.
DENSE_BUDGET = 2**20
AXES = ("left", "right")
TINY = 1e-30


def dense_axes(layout: list[Matrices]) -> list[tuple[bool, bool]]:
    """For each batch of matrices, whether its height and its width get a dense factor.

    The budget goes to the shortest axes first. Skew matrices always get a dense factor. So does the
    width of an orthonormal frame that exceeds `MAX_DENSE_AXIS`, since every step on such a frame
    already pays for products of that size.
    """
    whole = whole_layout(layout)
    axes = [(n, matrices.shape[0] * n * n) for matrices in whole for n in matrices.shape[1:]]
    budget = max(DENSE_BUDGET, whole[-1].stop)
    lengths = {n for n, _ in axes if n <= MAX_DENSE_AXIS}
    fitting = (m for m in lengths if sum(cost for n, cost in axes if 1 < n <= m) <= budget)
    limit = max(fitting, default=1)

    def of(matrices: Matrices) -> tuple[bool, bool]:
        _, height, width = matrices.whole_shape
        is_paid = matrices.frames and width > MAX_DENSE_AXIS
        return matrices.skew or 1 < height <= limit, matrices.skew or is_paid or 1 < width <= limit

    return list(map(of, layout))


def split_of(matrices: Matrices, axis: int) -> Split | None:
    """How the height (axis 0) or the width (axis 1) is split over ranks, or `None` if it is not."""
    return matrices.split if matrices.split and matrices.split.axis == axis + 1 else None


def is_shared(matrices: Matrices) -> bool:
    """Whether other ranks have a part of each matrix."""
    return bool(split_of(matrices, 0) or split_of(matrices, 1))


def sum_over_ranks(terms: list[tuple[Matrices, list[Array]]], ops: type[TorchOps]) -> None:
    """Sum these arrays over the ranks, in place. Each holds partial sums of shared matrices."""
    in_order = sorted(terms, key=lambda term: term[0].split.order if term[0].split else 0)
    arrays = [array for _, own in in_order for array in own]
    for array, total in zip(arrays, ops.all_summed(arrays), strict=True):
        array[...] = total


class Band(NamedTuple):
    """A part of a batch of matrices."""

    matrices: slice = slice(None)
    height: slice = slice(None)
    width: slice = slice(None)


def bands_of(matrices: Matrices, dense: list[bool], slab: int) -> list[Band]:
    """Cut a batch of matrices into bands of about `slab` entries, never cutting a dense axis."""
    count, height, width = matrices.shape
    if count * height * width <= slab:
        return [Band()]
    groups = _cuts(count, height * width, slab)
    if height * width <= slab or all(dense):
        return [Band(group) for group in groups]
    if not dense[0] and (dense[-1] or height >= width or width <= slab):
        return [Band(group, height=cut) for group in groups for cut in _cuts(height, width, slab)]
    return [Band(group, width=cut) for group in groups for cut in _cuts(width, height, slab)]


def _cuts(length: int, entries: int, slab: int) -> list[slice]:
    """Cut an axis with `entries` entries at each index into slices of about `slab` entries."""
    step = max(1, slab // entries)
    return [slice(start, start + step) for start in range(0, length, step)]


def entries_in(view: Array, matrices: Matrices, band: Band) -> Array:
    """One band of a view from `matrices_of`, as real or complex numbers."""
    if matrices.complex:
        return as_complex(view[(..., *band, slice(None))])[..., 0]
    return view[(..., *band)]


def side_by_side(x: Array) -> Array:
    """Reorder the result of `entries_in` to the axes (problems, matrix, height, row, width)."""
    return x.swapaxes(-4, -3).swapaxes(-3, -2)


def along(x: Array, axis: int) -> Array:
    """Flatten the result of `side_by_side` to matrices whose columns run along `axis`.

    Axis 0 is the height, and axis 1 the width.
    """
    if axis:
        return x.reshape(*x.shape[:-3], -1, x.shape[-1]).mT
    return x.reshape(*x.shape[:-2], -1)


def energy(x: Array, axes: int | tuple[int, ...] = (-2, -1)) -> Array:
    return (x * x.conj()).real.sum(axis=axes, keepdims=True)  # type: ignore[call-overload]
