"""The direction against dense matrices, the paper's formula, and the methods it generalises."""

import math
from statistics import median

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import well_scaled
from torch_mmsb import MMSB, Status
from torch_mmsb.descent.run import Run
from torch_mmsb.methods.mmsb import li_fukushima, powell, preconvex

from ..support import Model, randn, rosenbrock, solve
from .trace import assert_parallel, trace

seeds = st.integers(0, 2**32 - 1)
positive = st.floats(0.01, 100)
regularizers = st.sampled_from(["li_fukushima", "powell"])


def direction(vectors, **options):
    optimizer = MMSB([torch.zeros(1, requires_grad=True)], **options)
    rule = optimizer._solver().rule
    return rule.direction((vectors @ vectors.T).tolist(), Run(first_grad_norm=1.0)) @ vectors


def draw(seed):
    return np.random.default_rng(seed).standard_normal((3, 6))


def regularized(s, y, regularizer):
    if regularizer == "powell":
        nu = 1 if s @ y >= 0.1 * s @ s else 0.9 * (s @ s) / (s @ s - s @ y)
        return nu * y + (1 - nu) * s
    return y if s @ y >= 0.01 * s @ s else y + (max(0, -(s @ y) / (s @ s)) + 0.01) * s


def broyden(s, z, gamma, tau, phi):
    w = s / (s @ z) - z / (z @ z)
    identity = np.eye(len(s))
    return (
        gamma * (identity - np.outer(z, z) / (z @ z) + phi * (z @ z) * np.outer(w, w))
        + np.outer(s, s) / (s @ z) / tau
    )


@given(seeds, positive, positive, st.floats(0, 3.99), st.floats(0, 1), regularizers)
def test_direction(seed, gamma, tau, phi, xi, regularizer):
    g, s, y = vectors = draw(seed)
    z = regularized(s, y, regularizer)
    options = {"phi": phi, "scaling": (gamma, tau), "regularizer": regularizer}
    options["nu_hat"] = None if regularizer == "powell" else 0.01
    dense = -broyden(s, z, gamma, tau, phi) @ g  # Narushima et al.'s method.
    atol = 1e-9 * np.linalg.norm(dense)
    np.testing.assert_allclose(direction(vectors, xi=1, **options), dense, atol=atol)

    on_s = phi * (z @ g) / (s @ z) - (1 / (gamma * tau) + phi * (z @ z) / (s @ z)) * (s @ g) / (
        s @ z
    )
    on_z = phi * (s @ g) / (s @ z) + (1 - phi) * (z @ g) / (z @ z)
    printed = gamma * (-g + on_s * s + xi * on_z * z)
    np.testing.assert_allclose(direction(vectors, xi=xi, **options), printed, atol=atol)


@given(seeds, st.sampled_from(["bfgs", "dfp", "preconvex"]))
def test_paper_scaling_and_named_classes(seed, name):
    g, s, y = vectors = draw(seed)
    z = regularized(s, y, "powell")
    mu = (s @ s) * (z @ z) / (s @ z) ** 2
    theta = max(1 / (1 - mu), -1e5)
    phi = {"bfgs": 1, "dfp": 0}.get(name, (0.1 * theta - 1) / (0.1 * theta * (1 - mu) - 1))
    gamma, tau = max(1, (s @ z) / (z @ z)), min(1, (z @ z) / (s @ z))
    found = direction(vectors, xi=1, phi=name, regularizer="powell", scaling="paper")
    np.testing.assert_allclose(found, -broyden(s, z, gamma, tau, min(phi, 3.99)) @ g, atol=1e-8)


@given(st.floats(1, 1e12))
def test_preconvex_class_stays_between_one_and_four(mu):
    assert 1 < preconvex(mu, 1.0, 1.0) < 4


@given(seeds, positive, positive, st.floats(1.01, 1.99), st.floats(0, 1), st.floats(0, 0.99))
def test_sufficient_descent(seed, gamma, tau, phi_bar, share, xi_share):
    g, _, _ = vectors = draw(seed)
    phi, xi_bar = share * phi_bar**2, 0.99
    xi = xi_share if phi <= 1 else xi_share * max(phi_bar / math.sqrt(phi) - 1, 0)
    kappa = gamma * min(3 * (1 - (xi if phi <= 1 else xi_bar)) / 4, 1 - phi_bar**2 / 4)
    eta = direction(vectors, xi=xi, phi=phi, scaling=(gamma, tau), regularizer="powell")
    assert g @ eta <= -kappa * (g @ g) * (1 - 1e-9)


@given(seeds, st.floats(1e-6, 0.9), positive, st.sampled_from([li_fukushima, powell]))
def test_z_meets_both_conditions(seed, nu_hat, unit, regularize):
    _, s, y = draw(seed)
    a, b = regularize(s @ s, s @ y, nu_hat, unit)
    z, lipschitz = a * y + b * s, np.linalg.norm(y) / np.linalg.norm(s)
    assert s @ z >= nu_hat * unit * (s @ s) * (1 - 1e-6)
    assert np.linalg.norm(z) <= (2 * lipschitz + unit) * np.linalg.norm(s)


def shanno(g, s, y):
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return -(left @ left.T + np.outer(s, s) / (s @ y)) @ g


def kou_dai(g, d, s, y, tau, xi):
    beta = (g @ y) / (d @ y) - (tau + (y @ y) / (s @ y)) * (g @ s) / (d @ y)
    return -g + beta * d + xi * (g @ d) / (d @ y) * y


def nakayama(g, d, s, y, tau, phi, xi):
    beta = phi * (y @ g) / (d @ y) - (1 / tau + phi * (y @ y) / (s @ y)) * (s @ g) / (d @ y)
    return -g + beta * d + xi * (phi * (d @ g) / (d @ y) + (1 - phi) * (y @ g) / (y @ y)) * y


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"xi": 1, "scaling": (1, 1)}, lambda g, s, y: shanno(g, s, y)),
        ({"xi": 0.5, "scaling": (1, 0.25)}, lambda g, s, y: kou_dai(g, 3 * s, s, y, 4, 0.5)),
        (
            {"xi": 0.3, "phi": 0.6, "scaling": (1, 2)},
            lambda g, s, y: nakayama(g, 3 * s, s, y, 2, 0.6, 0.3),
        ),
    ],
    ids=["Shanno", "Kou and Dai", "Nakayama"],
)
def test_euclidean_special_cases(options, formula):
    x = randn(6).requires_grad_()
    points, gradients, _ = trace(MMSB, rosenbrock, x, 8, **options)
    steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    assert_parallel(steps[0], -gradients[0])
    for k in range(1, 8):
        assert_parallel(steps[k], formula(gradients[k], steps[k - 1], changes[k - 1]))


def test_paper_scaling_starts_every_search_at_lr():
    x, seen = torch.tensor([3.0, 4.0], requires_grad=True), []

    def loss():
        seen.append(x.tolist())
        return x.square().sum()

    solve(MMSB, loss, [x], lr=0.25, scaling="paper", max_iter=1)
    assert seen[1] == pytest.approx([1.5, 2.0])


@pytest.mark.parametrize(
    ("make", "limit"), [(well_scaled.rayleigh, 80), (well_scaled.off_diagonal, 300)]
)
@pytest.mark.full
def test_the_papers_problems_with_default_options(make, limit):
    calls = []
    for seed in range(100):
        problem = make(seed)
        x = problem.parameters()
        optimizer = MMSB(x)
        while not (optimizer.result and optimizer.result.converged):
            optimizer.step(lambda problem=problem, x=x: problem.loss(*x))
        assert problem.grad_norm(x) <= 1e-6
        calls.append(optimizer.result.evaluations)
    assert median(calls) <= limit


@pytest.mark.parametrize("regularizer", ["li_fukushima", "powell"])
@pytest.mark.parametrize("seed", range(3))
def test_the_unit_of_the_loss_changes_nothing(regularizer, seed):
    problem = well_scaled.rayleigh(seed)

    def calls(scale):
        x = problem.parameters()
        options = {"regularizer": regularizer, "tolerance_grad": 1e-6 * scale}
        result = solve(MMSB, lambda: scale * problem.loss(*x), x, **options)
        assert result.status is Status.CONVERGED
        return result.evaluations

    counts = [calls(10.0**power) for power in range(-8, 7, 2)]
    assert max(counts) < 1.1 * min(counts)


@pytest.mark.parametrize("xi", [0, 0.1, 0.8, 1])
@pytest.mark.parametrize("phi", ["bfgs", "dfp", "preconvex", 2.5])
@pytest.mark.parametrize("regularizer", ["li_fukushima", "powell"])
@pytest.mark.parametrize("scaling", ["auto", "paper", (0.5, 2.0)])
def test_every_variant_finds_the_least_eigenvalue(xi, phi, regularizer, scaling):
    problem = well_scaled.rayleigh(0)
    x = problem.parameters()
    matrix = torch.autograd.functional.hessian(problem.loss, problem.start[0]) / 2
    options = {"xi": xi, "phi": phi, "regularizer": regularizer, "scaling": scaling}
    result = solve(MMSB, lambda: problem.loss(*x), x, **options)
    assert result.status is Status.CONVERGED
    assert result.loss == pytest.approx(torch.linalg.eigvalsh(matrix)[0].item(), abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_inexact_searches_do_not_lock_into_a_cycle(seed):
    """Steps that are short and long in turn can bring the method down to steepest descent."""
    torch.manual_seed(seed)
    a, x = randn(200, 50) * torch.logspace(0, -2, 50), randn(50).requires_grad_()
    result = solve(MMSB, lambda: (a @ x).square().sum(), [x], tolerance_grad=1e-9)
    assert result.evaluations < 3000


def test_state_is_two_tensors_a_parameter():
    model = Model()
    optimizer = MMSB(model.parameters())
    optimizer.step(model.loss)
    for parameter in model.parameters():
        values = optimizer.state[parameter].values()
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        assert [tensor.shape for tensor in tensors] == [parameter.shape] * 2
        assert all(tensor.untyped_storage().nbytes() == parameter.nbytes for tensor in tensors)
        assert {type(value) for value in values} <= {torch.Tensor, int, float, bool}
