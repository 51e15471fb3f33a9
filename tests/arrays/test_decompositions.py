"""A solver that fails in single precision, as LAPACK's now and then do, stops nothing."""

import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb import MMSB, RiemannianSOAP, constrain
from torch_mmsb.arrays.decompositions import eigh, svd

from ..manifolds.cases import gap, nearest_problem
from ..support import solve

SINGLE = (torch.float32, torch.complex64)
DECOMPOSED = [
    *("CanonicalStiefel", "ComplexStiefel", "SpecialOrthogonal", "Unitary", "Grassmann"),
    *("GeneralizedStiefel", "FixedRank", "SymmetricPositiveDefinite", "HermitianPositiveDefinite"),
]


@pytest.fixture(autouse=True)
def _solvers_fail_in_single_precision(monkeypatch):
    def failing(solver):
        def attempt(matrix, *arguments, **options):
            if matrix.dtype in SINGLE:
                raise torch.linalg.LinAlgError("The algorithm failed to converge.")
            return solver(matrix, *arguments, **options)

        return attempt

    for name in ("svd", "eigh"):
        monkeypatch.setattr(torch.linalg, name, failing(getattr(torch.linalg, name)))


@pytest.mark.parametrize("precision", SINGLE)
def test_the_factors_multiply_to_the_matrix_in_its_own_dtype(precision):
    tall = torch.randn(2, 5, 3, dtype=precision)
    left, sizes, right = svd(tall)
    torch.testing.assert_close(left * sizes.unsqueeze(-2) @ right, tall)
    values, axes = eigh(square := tall.mH @ tall)
    torch.testing.assert_close(axes * values.unsqueeze(-2) @ axes.mH, square, rtol=0, atol=1e-4)
    assert sizes.dtype == values.dtype == torch.float32


def test_a_matrix_that_has_no_decomposition_still_raises():
    with pytest.raises(torch.linalg.LinAlgError, match="non-finite"):
        svd(torch.full((3, 2), torch.nan))


def test_constrain_finds_the_nearest_frame():
    layer = nn.Linear(7, 4)
    left, _, right = torch.linalg.svd(layer.weight.detach().double(), full_matrices=False)
    constrain(layer, "weight", geoopt.Stiefel())
    torch.testing.assert_close(layer.weight.detach(), (left @ right).float())


@pytest.mark.parametrize("manifold", DECOMPOSED)
def test_a_fit_finds_the_answer(manifold):
    x, answer, loss = nearest_problem(manifold, torch.float32)
    solve(MMSB, loss, [x])
    assert gap(x, answer).abs().max() < 1e-2


@pytest.mark.parametrize("manifold", DECOMPOSED)
def test_a_training_loop_descends(manifold):
    x, _, loss = nearest_problem(manifold, torch.float32)
    start, optimizer = loss().item(), RiemannianSOAP([x], total_steps=50)
    for _ in range(50):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert loss().item() < start
