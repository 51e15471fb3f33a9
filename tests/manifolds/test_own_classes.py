"""Our manifolds as geoopt manifolds."""

import copy
import math
import pickle

import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_mmsb import MMSB, constrain, manifolds
from torch_mmsb.manifolds import (
    Box,
    FixedRank,
    GeneralizedStiefel,
    Grassmann,
    HermitianPositiveDefinite,
    Simplex,
    SpecialOrthogonal,
    Unitary,
)

from ..support import randn
from .cases import CASES, COMPLEX, gap, nearest_problem, random_parameter

each_class = pytest.mark.parametrize("name", manifolds.__all__)


@each_class
def test_random_points_and_their_tangents(name, dtype):
    manifold, shape = CASES[name][0](), CASES[name][1]
    kind = dtype.to_complex() if name in COMPLEX else dtype
    x = geoopt.ManifoldParameter(manifold.random(*shape, dtype=kind))
    assert (x.manifold, x.dtype, x.shape) == (manifold, kind, shape)
    assert manifold.check_point_on_manifold(x)
    assert not manifold.check_point_on_manifold(x.detach() - 5 * torch.rand(shape))
    torch.testing.assert_close(manifold.projx(x), x)
    assert manifold.check_vector_on_tangent(x, manifold.proju(x, torch.randn_like(x)))


@each_class
def test_the_gradient_gives_the_slope_along_the_retraction(name):
    x = random_parameter(name)
    manifold, x, euclidean = x.manifold, x.detach(), torch.randn_like(x.detach())
    u = manifold.proju(x, torch.randn_like(x))
    for curve in (manifold.retr, manifold.expmap):
        velocity = (curve(x, 1e-6 * u) - curve(x, -1e-6 * u)) / 2e-6
        torch.testing.assert_close(velocity, u, rtol=0, atol=1e-7)
    slope = manifold.inner(x, manifold.egrad2rgrad(x, euclidean), u).sum()
    torch.testing.assert_close(slope, (euclidean.conj() * u).real.sum())


@each_class
def test_riemannian_adam(name):
    x, answer, loss = nearest_problem(name, torch.float64)
    optimizer = geoopt.optim.RiemannianAdam([x], lr=0.05, stabilize=10)
    for _ in range(300):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert gap(x, answer).abs().max() < 0.02
    assert x.manifold.check_point_on_manifold(x)


@each_class
def test_a_constrained_layer_is_pickled_converted_and_resumed(name):
    manifold, shape = CASES[name][0](), CASES[name][1]
    kind = torch.cfloat if name in COMPLEX else torch.float32
    layer = constrain(nn.ParameterDict({"w": torch.randn(shape, dtype=kind)}), "w", manifold)
    assert manifold.check_point_on_manifold(layer.w)
    layer = layer.to("cpu") if name in COMPLEX else layer.to(torch.float64)
    weights, optimizer = torch.randn_like(layer.w.detach()), MMSB(layer.parameters(), max_iter=2)

    def step(layer, optimizer):
        optimizer.step(lambda: (layer.w - weights).abs().pow(4).sum())

    step(layer, optimizer)
    twin = pickle.loads(pickle.dumps(layer))
    resumed = MMSB(twin.parameters())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    step(layer, optimizer)
    step(twin, resumed)
    assert type(twin.w.manifold) is type(manifold)
    assert torch.equal(twin.w, layer.w)
    assert manifold.check_point_on_manifold(twin.w)


@given(st.integers(1, 6), st.integers(0, 99))
def test_a_rotation_is_never_a_reflection(n, seed):
    torch.manual_seed(seed)
    group, mirror = SpecialOrthogonal(), torch.eye(n).double()
    mirror[0, 0] = -1
    points = [
        *group.random(4, n, n),
        *group.projx(randn(4, n, n)),
        group.projx(mirror),
        constrain(nn.Linear(n, n), "weight", group).weight,
    ]
    assert [point.det().item() for point in points] == pytest.approx([1] * 10, abs=1e-5)


def test_a_box_for_each_filter():
    high = torch.tensor([0.01, 0.02, 0.03]).view(3, 1, 1, 1)
    weight = constrain(nn.Conv2d(2, 3, 3), "weight", Box(0, high)).weight
    weight.grad = -torch.ones_like(weight)
    geoopt.optim.RiemannianAdam([weight], lr=1).step()
    assert (weight == high).all()


@pytest.mark.parametrize("manifold", [Grassmann(), GeneralizedStiefel(2 * torch.eye(18))])
def test_the_filters_of_a_convolution_are_the_frame(manifold):
    rows = constrain(nn.Conv2d(2, 3, 3), "weight", manifold).weight.flatten(1)
    torch.testing.assert_close(rows @ getattr(manifold, "b", torch.eye(18)) @ rows.T, torch.eye(3))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: SpecialOrthogonal().random(3, 2), r"\(3, 2\).*square"),
        (lambda: SpecialOrthogonal().random(3, 3, dtype=torch.cfloat), "complex64"),
        (lambda: geoopt.ManifoldParameter(randn(3), SpecialOrthogonal()), "too few axes"),
        (lambda: constrain(nn.Linear(3, 3), "weight", Unitary()), "is real.*float32"),
        (
            lambda: MMSB([geoopt.ManifoldParameter(torch.eye(2), HermitianPositiveDefinite())]),
            "real",
        ),
        (lambda: Grassmann().random(2, 3), "no more columns than rows"),
        (lambda: GeneralizedStiefel(randn(3, 2)), r"square.*\(3, 2\)"),
        (lambda: GeneralizedStiefel(torch.eye(3) + torch.ones(3, 3).triu()), "symmetric"),
        (lambda: GeneralizedStiefel(-torch.eye(3)), "positive definite"),
        (lambda: GeneralizedStiefel(torch.eye(3)).random(4, 2), r"\(4, 2\).*\(3, 3\)"),
        (lambda: GeneralizedStiefel(-torch.eye(3).to_sparse()), "positive definite"),
        (lambda: FixedRank(0), "rank must be"),
        (lambda: FixedRank(1.5), "rank must be"),
        (lambda: FixedRank(4).random(3, 5), "rank 4"),
        (
            lambda: constrain(nn.ParameterDict({"w": torch.zeros(3, 3)}), "w", FixedRank(2)),
            "low rank",
        ),
        (lambda: Simplex().projx(torch.ones(3, dtype=torch.int64)), "int64"),
        (lambda: Box(2, 1), "low=2 and high=1"),
        (lambda: Box(math.nan, 1), "low=nan"),
        (lambda: Box(math.inf, math.inf), "low=inf"),
        (lambda: Box(0, None), "high must be real"),
        (lambda: Box(torch.zeros(2), torch.ones(3)), r"\(2,\) and \(3,\)"),
        (lambda: Box(torch.zeros(2), 1).random(4, 3), r"\(4, 3\).*\(2,\)"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()
