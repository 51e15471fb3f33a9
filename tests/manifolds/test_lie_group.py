"""Large square frames, against Cayley's map in ambient entries and its derivative by autograd."""

import copy

import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mmsb import MMSB, check_gradient, manifolds, minimize, minimize_batch
from torch_mmsb.manifolds.kernel import Move
from torch_mmsb.manifolds.lie_group import LieGroupKernel
from torch_mmsb.manifolds.stiefel import LIE_SIZE, StiefelKernel
from torch_mmsb.space.product import Product
from torch_mmsb.space.transports import TRANSPORTS

from ..support import assert_resumes_exactly, randn, solve
from .cases import aimed

N = LIE_SIZE + 1
GROUPS = {
    "Stiefel": (geoopt.Stiefel, torch.float64),
    "SpecialOrthogonal": (manifolds.SpecialOrthogonal, torch.float64),
    "Unitary": (manifolds.Unitary, torch.complex128),
}
KERNEL = LieGroupKernel(StiefelKernel(geoopt.Stiefel()))


def skew(a):
    return (a - a.mH) / 2


def turn(*shape, dtype=torch.float64, angle=1.0):
    """A rotation, or a unitary matrix, whose angles are up to about 1.4 times `angle`."""
    normal = randn(*shape, shape[-1], dtype=torch.promote_types(dtype, torch.float64))
    return torch.linalg.matrix_exp(skew(normal) * angle / shape[-1] ** 0.5).to(dtype)


def cayley(x, v):
    half, identity = skew(v @ x.mH) / 2, torch.eye(x.shape[-1])
    return torch.linalg.solve(identity - half, (identity + half) @ x)


def error(x):
    wide = x.detach().to(torch.promote_types(x.dtype, torch.float64))
    return float((wide.mH @ wide - torch.eye(x.shape[-1])).abs().max()) / torch.finfo(x.dtype).eps


def nearest(name, *batch):
    make, dtype = GROUPS[name]
    answer, weights = turn(*batch, N, dtype=dtype), 1 + torch.rand(N, N).double()
    x = geoopt.ManifoldParameter(answer @ turn(*batch, N, dtype=dtype, angle=0.5), make())
    return x, answer, lambda: (weights * (x - answer).abs().square()).sum((-2, -1))


@pytest.mark.parametrize(
    ("manifold", "shape", "moves_in_the_algebra"),
    [
        (geoopt.Stiefel(), (N, N), True),
        (manifolds.SpecialOrthogonal(), (2, N, N), True),
        (geoopt.Stiefel(), (N + 1, N), False),
        (manifolds.SpecialOrthogonal(), (500, 3, 3), False),
        (manifolds.Grassmann(), (N, N), False),
        (manifolds.GeneralizedStiefel(torch.eye(N)), (N, N), False),
    ],
)
def test_only_large_groups_move_in_the_algebra(manifold, shape, moves_in_the_algebra):
    x = geoopt.ManifoldParameter(torch.eye(*shape[-2:]).expand(shape).clone(), manifold)
    assert Product([x], "differentiated").blocks[0].kernel.skew == moves_in_the_algebra


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(2, 110), st.floats(-30, 1), st.booleans())
def test_the_retraction_and_its_velocity_at_any_size_and_step(seed, n, exponent, is_complex):
    torch.manual_seed(seed)
    dtype, t = torch.complex128 if is_complex else torch.float64, 10.0**exponent
    x, u = turn(n, dtype=dtype), skew(randn(n, n, dtype=dtype)) / n**0.5
    move, velocity = Move(x, u, t, torch.empty_like(x)), torch.empty_like(x)
    assert KERNEL.retract(move).all()
    KERNEL.velocity(move, velocity)
    end, derivative = torch.func.jvp(lambda v: cayley(x, v), (t * u @ x,), (u @ x,))
    torch.testing.assert_close(move.y, end, rtol=0, atol=1e-12)
    torch.testing.assert_close(velocity @ end, derivative, rtol=0, atol=1e-12)


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("name", GROUPS)
def test_step_gradient_change_and_slope(name, transport):
    point, t = nearest(name)[0], 5.0
    x, point.grad = point.detach().clone(), torch.randn_like(point.detach())
    with torch.no_grad():
        product, _ = aimed([point], transport)
        step = t * product.blocks[0].ambient_direction()
        product.move(t)
        slope = product.slope()
        product.accept(t)
        s, y = (stored[point][0] for stored in product.save())
    end = point.detach()
    torch.testing.assert_close(end, cayley(x, step))

    def tangent(at, v):
        return at @ skew(at.mH @ v)

    def moved(v):
        if transport in ("projection", "inverse_retraction"):
            return tangent(end, v)
        w = torch.func.jvp(lambda u: cayley(x, u), (step,), (v,))[1]
        return w * v.norm() / w.norm() if transport == "scaled" else w

    if transport == "inverse_retraction":
        torch.testing.assert_close(cayley(end, -s), x)
    else:
        torch.testing.assert_close(s, moved(step))
    g = tangent(end, point.grad)
    torch.testing.assert_close(y, g - moved(tangent(x, point.grad)))
    assert slope == pytest.approx(float((g.conj() * s).real.sum()) / t)


@pytest.mark.parametrize("preconditioner", [None, "learned", lambda v: [2 * v[0]]])
@pytest.mark.parametrize("name", GROUPS)
def test_it_solves_a_known_problem(name, method, preconditioner):
    x, answer, loss = nearest(name)
    assert solve(method, loss, [x], preconditioner=preconditioner, tolerance_grad=1e-8).converged
    assert (x - answer).abs().max() < 1e-8
    assert error(x) < 64


@pytest.mark.parametrize("lr", [1e-30, 1.0, 1e200])
def test_float32_ends_at_its_precision_from_any_first_step(lr):
    answer = turn(N, dtype=torch.float32)
    x = geoopt.ManifoldParameter(torch.eye(N), geoopt.Stiefel())
    assert check_gradient(lambda: -(x * answer).sum(), [x]).ok
    assert solve(MMSB, lambda: -(x * answer).sum(), [x], lr=lr, tolerance_grad=0).converged
    assert (x - answer).abs().max() < 1e-5


@pytest.mark.parametrize("t", [1e-3, 1.0, pytest.param(200.0, marks=pytest.mark.full)])
def test_it_stays_on_the_group_over_thousands_of_steps(t):
    x, errors = torch.eye(60), []
    directions = [u / u.norm() for u in skew(torch.randn(7, 60, 60))]
    for step in range(2000):
        move = Move(x, directions[step % 7], t, torch.empty_like(x))
        assert KERNEL.retract(move).all()
        x = move.y
        errors.append(error(x))
    assert max(errors) < 64


def test_a_batch_and_a_stack_find_each_answer():
    x, answer, losses = nearest("SpecialOrthogonal", 3)
    apart = [geoopt.ManifoldParameter(own.detach().clone(), x.manifold) for own in x]
    assert minimize_batch(
        losses, [x], preconditioner="learned", tolerance_grad=1e-7
    ).converged.all()
    assert (x - answer).abs().max() < 1e-6
    bulk = torch.zeros(300_000, dtype=torch.float64, requires_grad=True)  # Lets them be stacked.
    assert any(block.stacked for block in Product([*apart, bulk], "differentiated").blocks)
    minimize(
        lambda: (torch.stack(apart) - answer).square().sum() + bulk.square().sum(), [*apart, bulk]
    )
    assert (torch.stack(apart) - answer).abs().max() < 1e-5


@pytest.mark.parametrize("preconditioner", [None, "learned"])
def test_a_resumed_run_has_the_same_bits_and_a_tangent_pair(method, preconditioner):
    x, _, loss = nearest("Unitary")
    point, state, _ = assert_resumes_exactly(
        method, x, loss, max_iter=3, preconditioner=preconditioner
    )
    overlap = point.mH @ state["previous_step"]
    torch.testing.assert_close(overlap, -overlap.mH)


def test_what_a_release_learned_in_ambient_coordinates_goes_on():
    """Its factors A and B with xBxᴴ = A are the same map, so the run must stay the same."""
    x, _, loss = nearest("Unitary")
    first, second = (MMSB([x], max_iter=4, preconditioner="learned") for _ in range(2))
    first.step(loss)
    point, saved = x.detach().clone(), copy.deepcopy(first.state_dict())
    entry = saved["state"][0]
    entry["right_factor"] = (point.mH @ entry["left_factor"]).conj().resolve_conj() / 3
    entry["left_factor"], entry["left_inverse"] = (
        3 * entry["left_factor"],
        entry["left_inverse"] / 3,
    )
    for name in ("history_steps", "history_changes"):
        entry[name] = entry[name] @ point
    first.param_groups[0]["max_iter"] = saved["param_groups"][0]["max_iter"] = 1
    first.step(loss)
    end = x.detach().clone()
    second.load_state_dict(saved)  # Before the model, as some trainers do.
    x.data = point
    second.step(loss)
    torch.testing.assert_close(x.detach(), end, rtol=0, atol=1e-12)
