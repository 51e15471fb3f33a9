"""Derivatives through our manifolds' maps, and their geodesics."""

import math

import geoopt
import pytest
import scipy.linalg
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

from torch_mmsb import manifolds, minimize
from torch_mmsb.manifolds import Box, Grassmann, SpecialOrthogonal, Unitary

from ..support import randn
from .cases import CASES, COMPLEX, gap, random_parameter

# torch's first forward derivative warns of its own TorchScript.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")

OURS = [name for name in CASES if name.removeprefix("Complex") in manifolds.__all__]
GEODESIC = [name for name in OURS if not name.endswith(("FixedRank", "GeneralizedStiefel"))]


def points(name, count, dtype=torch.float64):
    parameters = [random_parameter(name, dtype) for _ in range(count)]
    return parameters[0].manifold, *(parameter.detach().clone() for parameter in parameters)


def check_derivatives(function, *inputs):
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True, rtol=1e-5)
    assert gradgradcheck(function, inputs, fast_mode=True, rtol=1e-5)


@pytest.mark.parametrize("length", [0.0, pytest.param(0.05, marks=pytest.mark.full)])
@pytest.mark.parametrize("name", OURS)
def test_derivatives_of_the_maps(name, length):
    manifold, x = points(name, 1)
    if name == "HermitianPositiveDefinite":
        x[0] = torch.eye(3)
    elif name.endswith("FixedRank"):
        x = x.new_ones(*x.shape[:-2], 1, 1) * torch.eye(*x.shape[-2:]) * (torch.arange(5) < 2)
    v = length * torch.randn_like(x)
    u = manifold.proju(x, v)
    check_derivatives(manifold.projx, x + v)
    check_derivatives(manifold.retr, x, u)
    check_derivatives(manifold.expmap, x, u)
    check_derivatives(lambda x, v: manifold.proju(manifold.projx(x), v), x, torch.randn_like(x))


@pytest.mark.parametrize("name", OURS)
def test_derivatives_of_a_projection_from_afar(name):
    manifold, x = points(name, 1)
    check_derivatives(manifold.projx, torch.randn_like(x))


def test_derivatives_of_a_projection_of_repeated_negative_eigenvalues():
    x = torch.diag(torch.tensor([-1, -1, 2], dtype=torch.complex128))
    check_derivatives(manifolds.HermitianPositiveDefinite().projx, x)


def test_the_nearest_rotation_to_a_flat_cloud_has_derivatives():
    check_derivatives(SpecialOrthogonal().projx, randn(3, 2) @ randn(2, 3))


def test_derivatives_under_vmap():
    group = SpecialOrthogonal()
    x, y = group.random(2, 4, 3, 3, dtype=torch.float64).detach()
    gradients = torch.func.vmap(torch.func.grad(group.dist2))(x, y)
    torch.testing.assert_close(group.proju(x, gradients), -2 * group.logmap(x, y))


@pytest.mark.parametrize("name", GEODESIC)
def test_expmap_inverts_logmap_along_a_geodesic(name, dtype):
    manifold, x, y = points(name, 2, dtype)
    u, close = manifold.logmap(x, y), {"atol": 300 * torch.finfo(dtype).eps, "rtol": 0}
    torch.testing.assert_close(manifold.proju(x, u), u, **close)
    end = geoopt.ManifoldTensor(manifold.expmap(x, u), manifold=manifold)
    assert gap(end, y).abs().max() < close["atol"]
    between, distance = manifold.expmap(x, 0.3 * u), manifold.dist(x, y)
    torch.testing.assert_close(manifold.dist(x, between), 0.3 * distance, **close)
    torch.testing.assert_close(manifold.dist(y, between), 0.7 * distance, **close)


@pytest.mark.parametrize("name", GEODESIC)
@pytest.mark.full
def test_derivatives_of_logmap_and_dist(name):
    manifold, x, y = points(name, 2)
    check_derivatives(manifold.dist, x, y)
    for end in (x, y):
        check_derivatives(manifold.logmap, x, end)
        check_derivatives(manifold.dist2, x, end)


@pytest.mark.parametrize("name", GEODESIC)
def test_distances_near_zero(name, dtype):
    manifold, x = points(name, 1, dtype)
    y = x.clone().requires_grad_()
    distance = manifold.dist(x, y)
    assert not distance.any()
    assert not torch.autograd.grad(distance.sum(), y)[0].any()
    u = 1e4 * torch.finfo(dtype).eps * manifold.proju(x, torch.randn_like(x))
    distance = manifold.dist(x, manifold.expmap(x, u))
    torch.testing.assert_close(distance, manifold.norm(x, u), rtol=0.02, atol=0)


def _group_distance(x, y):
    return scipy.linalg.norm(scipy.linalg.logm(x.conj().T @ y))


TRUE_DISTANCES = {
    "SpecialOrthogonal": _group_distance,
    "Unitary": _group_distance,
    "Grassmann": lambda x, y: scipy.linalg.norm(scipy.linalg.subspace_angles(x, y)),
    "HermitianPositiveDefinite": lambda x, y: math.hypot(
        *map(math.log, scipy.linalg.eigvalsh(x, y))
    ),
    "Simplex": lambda x, y: scipy.linalg.norm(x - y),
}


@pytest.mark.parametrize("name", TRUE_DISTANCES)
def test_distances_broadcast_and_agree_with_scipy(name):
    manifold, x, y = points(name, 2)
    expected = [[TRUE_DISTANCES[name](a.numpy(), b.numpy()) for b in y] for a in x]
    torch.testing.assert_close(
        manifold.dist(x[:, None], y), torch.tensor(expected, dtype=torch.float64)
    )
    assert manifold.dist(x, y, keepdim=True).shape == (len(x), *[1] * manifold.ndim)


@settings(max_examples=150)
@example([1e-3, 0, 0], False, torch.float32, 6)
@given(
    st.lists(
        st.sampled_from([0, 1e-15, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 1, math.pi]),
        min_size=1,
        max_size=3,
    ),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 9),
)
def test_rotations_at_and_near_half_a_turn(gaps, odd, dtype, seed):
    torch.manual_seed(seed)
    group, angles = SpecialOrthogonal(), [math.pi - gap for gap in gaps]
    planes = [[[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]] for a in angles]
    turn = torch.from_numpy(scipy.linalg.block_diag(*planes, *[1.0] * odd))
    axes = group.random(*turn.shape, dtype=turn.dtype) if seed else torch.eye(len(turn)).double()
    x, y = torch.eye(len(turn), dtype=dtype), (axes @ turn @ axes.T).to(dtype).requires_grad_()
    tolerance = torch.finfo(dtype).eps ** (2 / 3) * 10
    u, square = group.logmap(x, y), group.dist2(x, y)
    torch.testing.assert_close(group.expmap(x, u), y, atol=tolerance, rtol=0)
    assert square.item() == pytest.approx(2 * sum(a * a for a in angles), abs=10 * tolerance)
    torch.testing.assert_close(torch.autograd.grad(square, y)[0], 2 * y @ u, atol=0.05, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gaps", [[0.2, 0], [0.2, 0, 0], [0.9, 0.9, 0], [0.2, 0.002, 0, 0]])
def test_half_turns_beside_planes_that_turn_a_little_less(gaps, dtype):
    """Rounding decides the senses of these planes, so the test draws many rotations."""
    group, eps = SpecialOrthogonal(), torch.finfo(dtype).eps
    angles = [math.pi - gap * eps ** (1 / 3) for gap in gaps]
    planes = [[[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]] for a in angles]
    turn = torch.from_numpy(scipy.linalg.block_diag(*planes, 1.0))
    axes = group.random(500, *turn.shape, dtype=turn.dtype)
    y = axes @ turn @ axes.mT
    u = group.logmap(torch.eye(len(turn), dtype=dtype), y.to(dtype))
    torch.testing.assert_close(u.double().matrix_exp(), y, atol=10 * eps ** (2 / 3), rtol=0)


@pytest.mark.parametrize(
    ("manifold", "x", "y", "distance"),
    [
        (Unitary(), torch.eye(2) + 0j, -torch.eye(2) + 0j, math.pi * 2**0.5),
        (Grassmann(), torch.eye(4)[:, :2], torch.eye(4)[:, 2:], math.pi / 2**0.5),
    ],
)
def test_the_farthest_points(manifold, x, y, distance):
    y = y.clone().requires_grad_()
    assert manifold.dist(x, y).item() == pytest.approx(distance)
    assert manifold.dist(manifold.expmap(x, manifold.logmap(x, y)), y) < 1e-5
    assert torch.autograd.grad(manifold.dist(x, y), y)[0].abs().max() < 2


@pytest.mark.parametrize("name", GEODESIC)
def test_the_mean_of_two_points_from_one_of_them(name):
    manifold, x, y = points(name, 2)
    mean = geoopt.ManifoldParameter(x.clone(), manifold=manifold)
    assert minimize(lambda: manifold.dist2(mean, torch.stack([x, y])).sum(), [mean]).converged
    assert gap(mean, manifold.expmap(x, manifold.logmap(x, y) / 2)).abs().max() < 1e-6


def test_no_closed_form_is_said():
    manifold, x = points("FixedRank", 1)
    with pytest.raises(NotImplementedError, match="FixedRank has no logmap or dist"):
        manifold.dist(x, x)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("name", manifolds.__all__)
def test_in_a_product(name, first):
    own, shape = CASES[name][0](), CASES[name][1][1:]
    kind = torch.complex128 if name in COMPLEX else torch.float64
    other = Unitary() if name in COMPLEX else geoopt.PoincareBall().double()
    factors = [(own, shape), (other, (2, 2) if name in COMPLEX else 2)]
    product = geoopt.ProductManifold(*factors if first else factors[::-1])
    x, y = (product.random(2, product.n_elements, dtype=kind) for _ in "xy")
    x, y = geoopt.ManifoldParameter(x), y.detach().clone()
    assert product.check_point_on_manifold(product.projx(x + 0.01))
    adam = geoopt.optim.RiemannianAdam([x], lr=0.01)
    x.grad = torch.randn_like(y)
    adam.step()
    assert product.check_point_on_manifold(x)
    if name in GEODESIC:
        end = product.expmap(x, product.logmap(x, y))
        assert product.dist(end, y).max() < 1e-5
        minimize(lambda: product.dist2(x, y).sum(), [x])
        assert product.dist(x, y).max() < 1e-4


def test_a_box_beside_a_ball_in_float32():
    product = geoopt.ProductManifold((Box(0, 1), 2), (geoopt.PoincareBall(), 3))
    x = geoopt.ManifoldParameter(product.random(5))
    minimize(lambda: (x - torch.tensor([2, -1, 0.1, 0.2, 0.3])).square().sum(), [x])
    assert x.tolist() == pytest.approx([1, 0, 0.1, 0.2, 0.3], abs=1e-4)
