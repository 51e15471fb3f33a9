import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from torch import nn

from torch_mmsb import RiemannianSOAP, constrain, manifolds
from torch_mmsb.manifolds.registry import follow, kernels_of

from ..device import AWAY, Device, send
from ..manifolds.cases import CASES, COMPLEX, gap, nearest_problem, random_parameter
from ..support import on, randn
from .support import give, train


def violation(x):
    """In units of its rounding."""
    parts = kernels_of(x.manifold)
    largest = max(kernel.violation(follow(path, x.detach())) for kernel, path in parts)
    return largest / torch.finfo(x.dtype).eps


@pytest.mark.parametrize("total_steps", [300, None])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.full
def test_noisy_gradients_lead_to_the_nearest_point(name, dtype, total_steps):
    x, answer, loss = nearest_problem(name, dtype)
    first = loss().item()
    optimizer = RiemannianSOAP([x], total_steps=total_steps)
    train(optimizer, lambda _: loss() + 0.01 * (torch.randn_like(x) * x).real.sum(), 300)
    assert violation(x) < 64
    assert loss() < 0.01 * first
    assert gap(x, answer).abs().max() < 0.05


@pytest.mark.parametrize("name", CASES)
@pytest.mark.full
def test_a_stack_takes_the_steps_of_its_members(name):
    first = random_parameter(name)
    together, apart = (
        [geoopt.ManifoldParameter(first.detach().clone(), first.manifold) for _ in range(3)]
        for _ in range(2)
    )
    optimizers = [RiemannianSOAP(together), *(RiemannianSOAP([x]) for x in apart)]
    for _ in range(15):
        for x, twin in zip(together, apart, strict=True):
            x.grad = twin.grad = torch.randn_like(x)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(together, apart, rtol=0, atol=1e-3)


# The stand-in device has no conjugate views.
@pytest.mark.parametrize("name", [name for name in CASES if name not in COMPLEX])
@pytest.mark.full
def test_a_step_between_renewals_reads_nothing_from_the_device(name):
    start = random_parameter(name, torch.float32)
    gradients = torch.randn(18, *start.shape, dtype=start.dtype)
    with Device() as device:
        x = send(start)
        optimizer = RiemannianSOAP([x])
        for step, gradient in enumerate(gradients.to(AWAY), 1):
            device.reads *= step != 14
            give(optimizer, [gradient])
        assert device.reads == 0
        start.data = x.detach().cpu()
    assert violation(start) < 64


@given(st.sampled_from(sorted(CASES)), st.integers(-25, 25), st.sampled_from([1, 30]))
def test_no_gradient_or_rate_throws_a_point_off(name, exponent, lr):
    torch.manual_seed(0)
    x = random_parameter(name, torch.float32)
    optimizer = RiemannianSOAP([x], lr)
    for _ in range(5):
        give(optimizer, [10.0**exponent * torch.randn_like(x)])
    assert x.isfinite().all()
    assert violation(x) < 256


@pytest.mark.full
def test_points_do_not_drift_in_100_000_steps():
    names = ("Oblique", "CanonicalStiefel", "Unitary", "Lorentz")
    points = [random_parameter(name, torch.float32) for name in names]
    optimizer = RiemannianSOAP(points, total_steps=200_000)
    for _ in range(100_000):
        give(optimizer, [x.detach() + torch.randn_like(x) for x in points])
    assert max(map(violation, points)) < 16


def test_bounds_that_bind_under_correlated_features():
    features = randn(4096, 6) + randn(4096, 1)
    targets = features @ torch.tensor([[1, -1, 0.5, -2, 2, 1.0]] * 2).double().T + randn(4096, 2)
    weights = on(manifolds.Box(0), randn(6, 2))

    def loss(step):
        rows = slice(step % 32, None, 32)
        return (features[rows] @ weights - targets[rows]).square().mean()

    train(RiemannianSOAP([weights], total_steps=1600), loss, 1600)
    answer = torch.tensor(nnls(features, targets[:, 0])[0])
    assert (weights[:, 0] - answer).abs().max() < 0.02
    assert torch.equal(weights[:, 0] == 0, answer == 0)


def test_a_simplex_ends_on_the_right_face():
    target, x = randn(4, 8), on(manifolds.Simplex(), randn(4, 8) / 20)
    noise = torch.logspace(-2, -1, 8)
    train(
        RiemannianSOAP([x], total_steps=800),
        lambda _: (x - target + noise * randn(4, 8)).square().sum(),
        800,
    )
    assert (x - x.manifold.projx(target)).abs().max() < 0.02


def test_points_follow_a_learnable_curvature():
    ball = geoopt.PoincareBall(1.0, learnable=True)
    x = on(ball, 0.5 * randn(20, 2, dtype=torch.float32))
    optimizer = RiemannianSOAP([x, *ball.parameters()])
    train(optimizer, lambda _: (ball.c - 4).square() - x.square().sum(), 200)
    assert ball.c > 3
    assert 0.98 < x.norm(dim=1).max() * ball.c.sqrt() < 1


def test_filters_in_another_memory_format_stay_orthonormal():
    layer = constrain(nn.Conv2d(3, 4, 2), "weight", geoopt.Stiefel())
    layer.to(memory_format=torch.channels_last)
    images = torch.randn(8, 3, 5, 5) * torch.tensor([1, 1, 0.1])[:, None, None]
    first = layer(images).square().mean()
    train(RiemannianSOAP(layer.parameters()), lambda _: layer(images).square().mean(), 80)
    filters = layer.weight.flatten(1)
    torch.testing.assert_close(filters @ filters.T, torch.eye(4))
    assert layer(images).square().mean() < 0.1 * first


def test_a_start_off_the_manifold_is_projected_with_one_warning():
    x = geoopt.ManifoldParameter(3 * torch.eye(4, 2), geoopt.Stiefel())
    with pytest.warns(UserWarning, match="Projected what was off") as caught:
        train(RiemannianSOAP([x]), lambda _: x.sum(), 3)
    assert len(caught) == 1
    assert violation(x) < 16
