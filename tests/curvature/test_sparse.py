"""Sums of small terms over indexed rows: the ways to write them, and the ways to get it wrong."""

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F  # noqa: N812
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from benchmarks.problems import indexed
from torch_mmsb import MMSB, Status, argmin, minimize
from torch_mmsb.manifolds import Box

from ..manifolds.cases import random_parameter
from ..support import on, randn, solve

N = 60
SPARSE = "has used the sparse Hessian"
I, J = torch.arange(N - 1), torch.arange(1, N)  # noqa: E741
PAIRS = torch.stack([I, J], 1)
DIFFERENCES = {
    "tensors": lambda x: x[J] - x[I],
    "arrays": lambda x: x[J.numpy()] - x[I.numpy()],
    "lists": lambda x: x[J.tolist()] - x[I.tolist()],
    "columns": lambda x: x[PAIRS].diff(dim=1)[:, 0],
    "index_select": lambda x: x.index_select(0, J) - torch.index_select(x, 0, I),
    "embedding": lambda x: F.embedding(J, x) - F.embedding(I, x),
    "slices": lambda x: x[1:] - x[:-1],
    "narrow": lambda x: x.narrow(0, 1, N - 1) - x.narrow(0, 0, N - 1),
    "roll": lambda x: (x.roll(-1, 0) - x)[:-1],
    "entries": lambda x: torch.stack([x[J, k] - x[I, k] for k in range(2)], 1),
    "in place": lambda x: x[J].sub_(x[I]),
}


def one_newton_step(loss, parameters, method=MMSB):
    result = solve(method, loss, parameters, preconditioner="hessian", max_iter=1)
    assert SPARSE in result.message


def least_squares(residuals, parameters):
    """The minimum of a linear problem, from its dense Jacobian."""
    zeros = tuple(map(torch.zeros_like, parameters))
    parts = torch.autograd.functional.jacobian(residuals, zeros)
    jacobian = torch.cat([part.reshape(len(part), -1) for part in parts], 1)
    return torch.linalg.pinv(jacobian) @ -residuals(*zeros)


@pytest.mark.parametrize("way", DIFFERENCES)
def test_one_step_solves_a_chain_however_it_is_written(way, method):
    x, steps, weights = randn(N, 2).requires_grad_(), randn(N - 1, 2), 1 + 9 * randn(N - 1, 1).abs()
    one_newton_step(lambda: (weights * (DIFFERENCES[way](x) - steps) ** 2).sum(), [x], method)
    torch.testing.assert_close(x.detach().diff(dim=0), steps, atol=1e-4, rtol=0)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_one_step_solves_families_with_shared_parameters(seed, width, calls_backward):
    torch.manual_seed(seed)
    x, y = (randn(*shape).requires_grad_() for shape in ((70, width), (80,)))
    shared, (i, j, k) = randn(3).requires_grad_(), torch.randint(70, (3, 150))
    a, b, c, targets = randn(150, width), randn(150, 3), randn(69, width), randn(150)

    def residuals(x, y, shared):
        joint = ((x[i] - x[j]) * a).sum(1) + y[k] + b @ shared - targets
        others = (x[1:] - x[:-1] - c).flatten(), 0.3 * y - 1, x[0], shared[:1]
        return torch.cat([joint, *others])

    def loss():
        joint, others = residuals(x, y, shared).split([150, 70 * width + 81])
        total = F.mse_loss(joint, 0 * joint.detach(), reduction="sum") + (others * others).sum()
        if calls_backward:
            total.backward()
        return total

    one_newton_step(loss, [x, y, shared])
    found = torch.cat([p.detach().flatten() for p in (x, y, shared)])
    torch.testing.assert_close(found, least_squares(residuals, [x, y, shared]), atol=1e-5, rtol=0)


def test_a_few_loop_closures_are_a_family_of_their_own():
    x, (i, j), gaps = randn(N, 2).requires_grad_(), torch.randint(N, (2, 25)), randn(25, 2)

    def residuals(x):
        return torch.cat([x[J] - x[I] - 1, x[j] - x[i] - gaps, x[0][None]]).flatten()

    one_newton_step(lambda: residuals(x).norm() ** 2, [x])
    torch.testing.assert_close(
        x.detach().flatten(), least_squares(residuals, [x]), atol=1e-4, rtol=0
    )


def test_the_pixels_of_an_image_and_a_sparse_embedding():
    image, x = randn(30, 30), torch.zeros(30, 30).double().requires_grad_()
    table = nn.Embedding(N, 2, sparse=True).double()

    def smooth():
        bends = (x[1:] - x[:-1]).square().sum() + (x[:, 1:] - x[:, :-1]).square().sum()
        return 50 * bends + (x - image).square().sum() + (table(J) - table(I) - 1).square().sum()

    one_newton_step(smooth, [x, table.weight])
    gradients = torch.autograd.grad(smooth(), [x, table.weight])
    assert max(g.to_dense().abs().max() for g in gradients) < 1e-5


COUPLED = {
    "a mean": lambda x: (x[J] - x[I] - 1).square().sum() + x.mean(0).square().sum(),
    "a sum of terms": lambda x: (x[J] - x[I] - 1).cumsum(0).square().sum(),
    "a shift after the index": lambda x: (x[torch.arange(N)].diff(dim=0) - 1).square().sum(),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_wrong_guess_costs_no_correctness(name):
    x = randn(N, 2).requires_grad_()
    result = minimize(lambda: COUPLED[name](x), [x])
    assert result.converged
    assert SPARSE not in result.message
    assert (x.diff(dim=0) - 1).abs().max() < 1e-6


def test_a_random_pattern_is_declined_once_and_refused_by_hessian():
    x, (i, j) = randn(30_000).requires_grad_(), torch.randint(30_000, (2, 200_000))
    calls = []

    def loss():
        calls.append(torch._C._len_torch_function_stack())
        return (x[i] - x[j] - 1).cosh().sum()

    optimizer = MMSB([x], preconditioner="auto", max_iter=2)
    optimizer.step(loss)
    assert "gives no sparse Hessian. Its factor would fill in" in optimizer.result.message
    optimizer.step(loss)
    assert sum(map(bool, calls)) == 1
    with pytest.raises(ValueError, match="fill in"):
        minimize(loss, [x], preconditioner="hessian")


@pytest.mark.full
def test_a_pose_graph_needs_no_anchor_in_any_dtype(dtype):
    edges = indexed.city(700)
    params, loss = indexed.pose_graph(edges, dtype)
    result = minimize(loss, params)
    assert result.converged
    assert result.evaluations < 150

    i, j, turn, shift, kappa, tau = edges
    start = indexed.chordal_start(*edges)

    def residuals(values):
        z, t = np.exp(1j * values[:700]), values[700:].view(complex)
        turned = (2 * kappa) ** 0.5 * (z[j] - z[i] * (turn[:, 0, 0] + 1j * turn[:, 1, 0]))
        return np.r_[turned, tau**0.5 * (t[j] - t[i] - z[i] * (shift @ [1, 1j]))].view(float)

    values = np.r_[np.arctan2(start[0][:, 1, 0], start[0][:, 0, 0]), start[1].ravel()]
    for _ in range(5):  # Gauss and Newton's method on angles, with a dense Jacobian.
        jacobian = scipy.optimize.approx_fprime(values, residuals, 1e-7)
        normal = jacobian.T @ jacobian + 1e-6 * np.eye(len(values))
        values -= np.linalg.solve(normal, jacobian.T @ residuals(values))
    assert result.loss == pytest.approx(residuals(values) @ residuals(values), rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: indexed.robust_bundle(12, 300),
        lambda: indexed.rod(100),
        lambda: indexed.flattening(12),
        lambda: indexed.ranking(300, 3000),
        lambda: indexed.rotation_averaging(100),
    ],
)
@pytest.mark.full
def test_it_ends_no_higher_than_the_learned_preconditioner(make):
    results = []
    for options in ({}, {"preconditioner": "learned", "tolerance_grad": 0, "max_iter": 400}):
        torch.manual_seed(0)
        params, loss = make()
        results.append(solve(MMSB, loss, params, **{"preconditioner": "auto"} | options))
    assert results[0].converged
    assert SPARSE in results[0].message
    assert results[0].evaluations < 200
    assert results[0].loss <= results[1].loss + 1e-9 * abs(results[1].loss)


ROWS = "Lorentz", "SymmetricPositiveDefinite", "ProductManifold", "ComplexSphere", "Unitary"


@pytest.mark.parametrize("name", [*ROWS, "PoincareBall", "Simplex", "Positive", "Euclidean"])
def test_a_chain_on_any_manifold(name, dtype):
    """Its links know the differences of the answer, and its first rows know their places."""
    x, answer = ([random_parameter(name, dtype) for _ in range(N)] for _ in range(2))
    manifold, answer = x[0].manifold, torch.cat(answer).detach()
    x = geoopt.ManifoldParameter(torch.cat(x).detach(), manifold)

    def loss():
        links = x[1:] - x[:-1] - answer.diff(dim=0)
        return links.abs().square().sum() + (x[::4] - answer[::4]).abs().square().sum()

    result = minimize(loss, [x])
    assert result.converged
    assert SPARSE in result.message
    assert (x - answer).abs().max() < 1e-4


def test_bounds_against_scipy():
    y, x = randn(200).cumsum(0).sin(), on(Box(-0.3, 0.4), torch.zeros(200).double())
    result = minimize(lambda: (x - y).square().sum() + (5 * (x[1:] - x[:-1])).square().sum(), [x])
    a, b = np.r_[np.eye(200), 5 * np.diff(np.eye(200), axis=0)], np.r_[y, np.zeros(199)]
    assert result.converged
    assert SPARSE in result.message
    expected = scipy.optimize.lsq_linear(a, b, (-0.3, 0.4), "bvls", 1e-14).x
    np.testing.assert_allclose(x.detach(), expected, atol=1e-6)


def test_total_variation_against_its_dual():
    y = (torch.arange(400) // 40 % 3) + 0.3 * randn(400)
    x, differences = y.clone().requires_grad_(), np.diff(np.eye(400), axis=0)
    result = minimize(lambda: (x - y).square().sum() / 2, [x], l1=lambda: 2 * (x[1:] - x[:-1]))
    dual = scipy.optimize.lsq_linear(differences.T, y, (-2, 2), "bvls", 1e-14).x
    assert result.converged
    assert result.evaluations < 1000
    np.testing.assert_allclose(x.detach(), y.numpy() - differences.T @ dual, atol=1e-6)


def test_thousands_of_differences_as_inequalities():
    """Probes of equal size would take one such row in 4096 for a constant."""
    y, x = torch.linspace(0, 3, 3000) + randn(3000), torch.zeros(3000).double().requires_grad_()
    assert minimize(
        lambda: (x - y).square().sum(), x, inequalities=lambda: x[:-1] - x[1:]
    ).converged
    np.testing.assert_allclose(x.detach(), scipy.optimize.isotonic_regression(y).x, atol=1e-5)


@pytest.mark.parametrize("max_eval", [3, 12, 20])
def test_a_loop_of_short_steps_arrives_within_its_budget(max_eval):
    (params, loss), calls = indexed.rod(40), []
    optimizer = MMSB(params, preconditioner="hessian", max_eval=max_eval)
    for _ in range(300):
        before = len(calls)
        optimizer.step(lambda: calls.append(1) or loss())
        assert len(calls) - before <= max_eval
        if optimizer.result.status is not Status.BUDGET_USED:
            break
    assert optimizer.result.converged
    assert optimizer.result.evaluations == len(calls)


def test_a_stiff_chain_of_unit_vectors_is_a_differentiable_layer():
    stiffness, pulls, weights = 1e5, randn(400, 3) + torch.tensor([2, 0, 0]), randn(400, 3)
    start, change = on(geoopt.Sphere(), torch.ones(400, 3).double()), randn(400, 3)

    def outer(pulls):
        x, _ = argmin(
            lambda x: stiffness * (x[1:] - x[:-1]).square().sum() - (x * pulls).sum(), start
        )
        return (x * weights).sum()

    (gradient,) = torch.autograd.grad(outer(pulls.requires_grad_()), pulls)
    with torch.no_grad():
        expected = (outer(pulls + 1e-2 * change) - outer(pulls - 1e-2 * change)) / 2e-2
    assert (gradient * change).sum().item() == pytest.approx(expected.item(), rel=1e-4)


def test_float64_decides_the_verdict_on_a_long_chain_in_float32():
    gaps, x = torch.randn(29_999), torch.zeros(30_000, requires_grad=True)

    def loss():
        return (x[1:] - x[:-1] - gaps).square().sum() + x[0] ** 2 + (x[-1] - 500) ** 2

    result = minimize(loss, [x])
    assert result.converged
    assert result.loss == pytest.approx((gaps.sum().item() - 500) ** 2 / 30_001, rel=1e-3)
