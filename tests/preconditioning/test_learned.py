"""preconditioner="auto", from the outside."""

import geoopt
import pytest
import torch
from torch import nn

from benchmarks.problems import fits, well_scaled
from torch_mmsb import MMSB, RiemannianCG, constrain, minimize

from ..manifolds.cases import CASES, gap, nearest_problem
from ..support import Model, randn, solve, typical_calls


@pytest.mark.parametrize("make", fits.FITS, ids=lambda make: make.__name__)
def test_real_fits_are_solved(make):
    problem = make(0)
    x = problem.parameters()
    result = minimize(lambda: problem.loss(*x), x, tolerance_grad=problem.tolerance)
    assert problem.grad_norm(x) <= 1.001 * problem.tolerance
    assert result.evaluations <= 1500


@pytest.mark.parametrize("name", CASES)
def test_every_manifold(name, method, dtype):
    x, answer, loss = nearest_problem(name, dtype)
    assert solve(method, loss, [x], preconditioner="learned", tolerance_grad=0).converged
    assert gap(x, answer).abs().max() < 2000 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((40,), torch.float64),
        ((48, 3, 3, 3), torch.float32),
        ((3000, 4), torch.float32),
        ((12, 5), torch.cdouble),
    ],
    ids=["vector", "filters", "table", "complex"],
)
def test_it_undoes_scales_that_defeat_the_plain_method(method, shape, kind):
    scales = torch.logspace(-1.5, 1.5, shape[0]).view(-1, *[1] * (len(shape) - 1))
    errors = {}
    for preconditioner in (None, "auto"):
        x = torch.zeros(shape, dtype=kind, requires_grad=True)
        options = {"preconditioner": preconditioner, "max_iter": 250}
        solve(method, lambda x=x: (scales * (x - 1)).abs().square().sum(), [x], **options)
        errors[preconditioner] = (x - 1).abs().max()
    assert errors["auto"] < 1e-3 < 0.01 < errors[None]


@pytest.mark.parametrize("beta", ["hz", "dy", "fr", "prp", "hs"])
def test_each_conjugate_direction(beta):
    problem = fits.wine(0)
    x = problem.parameters()
    result = minimize(lambda: problem.loss(*x), x, method=RiemannianCG, beta=beta, max_iter=1000)
    assert result.converged


def test_a_convolution_beside_another_dtype(method):
    layer = constrain(nn.Conv2d(2, 3, 3, bias=False), "weight", geoopt.Stiefel())
    teacher = constrain(nn.Conv2d(2, 3, 3, bias=False), "weight", geoopt.Stiefel())
    images, gain = torch.rand(20, 2, 8, 8), randn().requires_grad_()
    targets = teacher(images).detach()
    minimize(
        lambda: (layer(images) - targets).square().mean() + (gain - 2) ** 2,
        [layer.weight, gain],
        method=method,
        preconditioner="learned",
    )
    assert (layer.weight - teacher.weight).abs().max() < 1e-3


@pytest.mark.parametrize("make", [well_scaled.rayleigh, well_scaled.thomson, well_scaled.max_cut])
def test_it_leaves_a_well_scaled_run_alone(make):
    problem, ends = make(11), []
    for preconditioner in (None, "auto"):
        x = problem.parameters()
        solve(MMSB, lambda x=x: problem.loss(*x), x, preconditioner=preconditioner, max_iter=100)
        ends.append(x[0].detach())
    torch.testing.assert_close(*ends, rtol=0, atol=1e-6)


def test_minimize_learns_unless_told_otherwise():
    problem = fits.wine(0)

    def loss_after(**options):
        x = problem.parameters()
        stop = {"callback": lambda result: result.iterations == 60}
        return minimize(lambda: problem.loss(*x), x, **stop, **options).loss

    assert loss_after() == loss_after(preconditioner="auto") < loss_after(preconditioner=None)
    assert loss_after(scaling="paper") == loss_after(scaling="paper", preconditioner=None)


def test_the_default_optimizer_keeps_two_tensors():
    model = Model()
    optimizer = MMSB(model.parameters(), xi=0.1, max_iter=400)
    optimizer.step(model.loss)
    for entry in optimizer.state.values():
        others = {k for k, value in entry.items() if not isinstance(value, int | float)}
        assert others == {"previous_step", "gradient_change"}


def test_a_long_run_learns_even_where_the_screening_sees_no_sign():
    """A rotation hides the scales. Without learning, this takes over 1500 calls."""
    rotation = torch.linalg.qr(torch.randn(600, 600, dtype=torch.float64)).Q
    a, x = rotation * torch.logspace(0, 2.5, 600), torch.ones_like(rotation[0], requires_grad=True)
    assert minimize(lambda: (x @ a).square().sum(), [x], tolerance_grad=1e-3).evaluations < 800


def solved(make, seed, **options):
    problem = make(seed)
    x = problem.parameters()
    options |= {"tolerance_grad": problem.tolerance, "max_eval": 2000}
    return minimize(lambda: problem.loss(*x), x, **options)


@pytest.mark.full
@pytest.mark.parametrize(
    ("make", "calls"),
    [(fits.directions, 100), (fits.mixture, 120), (fits.photo_svd, 280)],
)
def test_the_calls_under_kronecker_factors(make, calls):
    assert typical_calls(solved(make, seed, preconditioner="learned") for seed in range(8)) < calls


@pytest.mark.parametrize("beta", ["fr", "dy"])
def test_conjugate_gradients_do_not_jam_under_a_dense_matrix(beta):
    options = {"method": RiemannianCG, "beta": beta, "preconditioner": "learned"}
    assert typical_calls(solved(fits.logistic, seed, **options) for seed in range(5)) < 400


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:Stopped before convergence")
@pytest.mark.parametrize(
    ("make", "steps"), [(well_scaled.max_cut, 500), (well_scaled.many_tensors, 27)]
)
def test_a_short_axis_and_well_aligned_pairs_are_no_signs(make, steps):
    plain, screened = (
        solved(make, 0, preconditioner=own, max_iter=steps) for own in (None, "auto")
    )
    assert screened == plain
