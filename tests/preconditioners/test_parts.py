"""The history and the Kronecker factors, against dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb.arrays.ops import NumpyOps, TorchOps
from torch_mmsb.engine.flat import Matrices
from torch_mmsb.preconditioners import kronecker
from torch_mmsb.preconditioners.base import Pair
from torch_mmsb.preconditioners.history import History
from torch_mmsb.preconditioners.kronecker import Kronecker, dense_limit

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
        history.store(Pair(s, y, float(s @ s), float(s @ y), float(y @ y), usable=True))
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
    sizes = [float(array.square().sum() / n) ** 0.5 for array in factors.arrays()]
    assert kronecker.BOUND / 100 < max(sizes) <= kronecker.BOUND


@given(
    st.lists(st.tuples(st.integers(1, 300), st.integers(1, 5000), st.integers(1, 900)), min_size=1)
)
def test_dense_factors_keep_to_their_budget(shapes):
    layout = []
    for shape in shapes:
        layout.append(Matrices(layout[-1].stop if layout else 0, shape, False))
    limit = dense_limit(layout)
    entries = sum(count * n * n for count, *axes in shapes for n in axes if 1 < n <= limit)
    assert limit <= 512
    assert entries <= max(2**20, layout[-1].stop)
