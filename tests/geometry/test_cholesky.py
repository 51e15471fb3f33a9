"""The inverse Cholesky factor, on both sides of the switch from Newton's iteration to LAPACK."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb.geometry.cholesky import NEAR, inverse_factor


def check(excess, distance, dtype):
    a = np.eye(excess.shape[-1]) + distance * excess / np.linalg.norm(excess)
    a = a.astype(dtype)
    truth = torch.linalg.cholesky(torch.from_numpy(a).double(), upper=True).inverse().numpy()
    found = inverse_factor(a)
    assert found.dtype == dtype
    assert not np.tril(found, -1).any()
    assert np.abs(found - truth).max() <= 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("real", [np.float32, np.float64])
@given(
    seed=st.integers(0, 2**32),
    stack=st.sampled_from([(), (1,), (3,), (2, 2)]),
    p=st.integers(1, 12),
    power=st.floats(-17, -0.5),
)
def test_agrees_with_torch(real, seed, stack, p, power):
    half = np.random.default_rng(seed).standard_normal((*stack, p, p))
    check(half + half.mT, 10**power, real)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("excess", [[[1.0]], [[-1.0]], [[0.0, 1.0], [1.0, 0.0]], np.ones((8, 8))])
def test_takes_enough_steps_at_every_distance(real, excess):
    for distance in np.geomspace(1e-9, 0.999 * NEAR, 100):
        check(np.array(excess), distance, real)
