"""The history and the Kronecker factors, against dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from torch_mmsb.arrays.ops import NumpyOps, TorchOps, as_real
from torch_mmsb.preconditioning.maps.axis_factor import RATES
from torch_mmsb.preconditioning.maps.base import Pair
from torch_mmsb.preconditioning.maps.history import History
from torch_mmsb.preconditioning.maps.kronecker import Kronecker
from torch_mmsb.preconditioning.maps.matrices import dense_axes
from torch_mmsb.space.flat import Matrices

from ..support import randn


def definite(n, condition):
    axes = torch.linalg.qr(randn(n, n))[0]
    return axes * torch.logspace(0, np.log10(condition), n).double() @ axes.T


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 12))
def test_a_history_is_the_bfgs_matrix_of_its_last_pairs(seed, capacity, count):
    torch.manual_seed(seed)
    steps = randn(count, 6)
    changes, identity = steps @ definite(6, 10) + 0.05 * randn(count, 6), torch.eye(6).double()
    history = History(steps[0], capacity, TorchOps)
    for s, y in zip(steps, changes, strict=True):
        history.store(Pair(s, y, float(s @ s), float(s @ y), float(y @ y), True))
    dense = identity / 2
    for s, y in zip(steps[-capacity:], changes[-capacity:], strict=True):
        v = identity - y.outer(s) / (s @ y)
        dense = v.T @ dense @ v + s.outer(s) / (s @ y)
    found = history.apply(identity, lambda rows: rows / 2, None)
    torch.testing.assert_close(found, dense)


@pytest.mark.parametrize("ops", [TorchOps, NumpyOps])
def test_the_factors_approach_a_hessian_of_their_form(ops):
    hessian = torch.kron(definite(5, 1e3), definite(4, 1e2))
    factors = Kronecker([Matrices(0, (1, 5, 4), False)], ops.view(randn(1, 20)), ops)
    for _ in range(150):
        steps = randn(5, 20)
        factors.learn(ops.view(steps), ops.view(steps @ hessian))
    dense = torch.as_tensor(factors(ops.view(torch.eye(20).double())))
    torch.testing.assert_close(dense, dense.T)
    values = torch.linalg.eigvals(dense @ hessian).real
    assert 0 < values.max() / values.min() < 10


@pytest.mark.parametrize("n", [4, 600])
def test_the_factors_stay_within_their_bounds(n):
    factors = Kronecker([Matrices(0, (1, n, 1), False)], randn(1, n), TorchOps)
    scales = torch.logspace(-40, 40, n, dtype=torch.float64)
    for _ in range(300):
        steps = randn(5, n)
        factors.learn(steps / scales, steps * scales)
    arrays = (factors.state()[f"left_{name}"].arrays[0] for name in ("factor", "inverse"))
    size = max(float(array.square().sum() / n) ** 0.5 for array in arrays)
    assert RATES.bound / 100 < size <= RATES.bound


@given(
    st.lists(st.tuples(st.integers(1, 300), st.integers(1, 5000), st.integers(1, 900)), min_size=1)
)
def test_dense_factors_keep_to_their_budget(shapes):
    layout = []
    for shape in shapes:
        layout.append(Matrices(layout[-1].stop if layout else 0, shape, False))
    dense = [
        (count, n)
        for (count, *axes), flags in zip(shapes, dense_axes(layout), strict=True)
        for n, is_dense in zip(axes, flags, strict=True)
        if is_dense
    ]
    assert all(n <= 512 for _, n in dense)
    assert sum(count * n * n for count, n in dense) <= max(2**20, layout[-1].stop)


def test_a_frame_has_a_dense_factor_of_its_width():
    assert dense_axes([Matrices(0, (1, 3000, 768), False, frames=True)]) == [(False, True)]
    assert dense_axes([Matrices(0, (1, 768, 768), False, True, skew=True)]) == [(True, True)]
    assert dense_axes([Matrices(0, (1, 768, 768), False)]) == [(False, False)]


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_skew_matrix_learns_what_two_factors_would(is_complex):
    def skew_rows():
        a = randn(3, 6, 6, dtype=torch.complex128 if is_complex else torch.float64)
        return as_real(a - a.mH).reshape(3, -1)

    shared, apart = (
        Kronecker([Matrices(0, (1, 6, 6), is_complex, True, skew)], skew_rows(), TorchOps)
        for skew in (True, False)
    )
    for _ in range(4):
        pairs = skew_rows(), skew_rows()
        shared.learn(*pairs, prior=0.3)
        apart.learn(*pairs, prior=0.3)
    rows = skew_rows()
    torch.testing.assert_close(shared(rows), apart(rows))
    assert not torch.allclose(shared(rows), rows, rtol=0.1)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "shape",
    [(1, 9000, 40), (1, 40, 9000), (2, 600, 520), (1, 300_000, 1), (1, 2, 300_000), (700, 20, 20)],
)
def test_bands_take_the_step_of_the_formula(shape, is_complex):
    matrices = Matrices(0, shape, is_complex)
    s, y = randn(2, *shape, dtype=torch.complex128 if is_complex else torch.float64)
    y = y * randn(shape[1], 1).exp() * randn(shape[2]).exp()
    rows = [as_real(v).reshape(1, -1) for v in (s, y)]
    factors = Kronecker([matrices], rows[0], TorchOps)
    factors.learn(*rows)

    image = s
    for side, flip in (("left", False), ("right", True))[: 1 + (shape[2] > 1)]:
        (q,) = factors.state()[f"{side}_factor"].arrays
        a, b = (v.mT if flip else v for v in (s, y))
        a, b = (v / torch.linalg.matrix_norm(v, keepdim=True) for v in (a, b))
        n, image = a.shape[-2], image.mT if flip else image
        if q.shape[-1] == 1:
            cs, cy = (n * v.abs().square().sum(-1, keepdim=True) for v in (a, b))
            step = ((cs + RATES.ridge) / (cy + RATES.ridge)) ** RATES.diagonal
            image = q * q * image
        else:
            cs, cy = a @ a.mH, b @ b.mH
            norm = torch.linalg.matrix_norm((cs + cy) @ (cs + cy), keepdim=True) ** 0.5
            step = torch.eye(n) + RATES.dense * (cs - cy) / norm
            image = q @ q.mH @ image
        torch.testing.assert_close(normalize(q, dim=-2), normalize(step, dim=-2))  # But for scales.
        image = image.mT if flip else image
    torch.testing.assert_close(factors(rows[0]), as_real(image.contiguous()).reshape(1, -1))
