"""Sharded fits on three ranks, which leave most shards uneven and some empty."""

import copy
import itertools
from unittest import mock

import geoopt
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, distribute_tensor

from benchmarks.harness.traffic import Traffic
from torch_mmsb import (
    MMSB,
    RiemannianCG,
    RiemannianLBFGS,
    Status,
    check_gradient,
    constrain,
    minimize,
)
from torch_mmsb.curvature.meter import Meter
from torch_mmsb.manifolds import Box, Simplex

from ... import jobs
from ...manifolds.cases import CASES, NO_INVERSE, random_parameter
from ...support import on, randn, solve
from .models import Network, distributed, mesh_of_all, values, whole

METHODS = MMSB, RiemannianCG, RiemannianLBFGS


def assert_same_fit(model, loss, axis=0, method=MMSB, **options):
    """`loss` takes the whole tensors of a `ParameterDict`."""
    sharded = distributed(model, mesh_of_all(), axis)
    model, options = copy.deepcopy(model), {"max_iter": 4} | options
    # Sharded runs measure no Hessian, so the single process must not either.
    with mock.patch.object(Meter, "closure_obstacle", "This is a test."):
        expected = solve(
            method, lambda: loss(**model), model.parameters(), distributed=False, **options
        )
    result = solve(
        method,
        lambda: loss(**{name: p.full_tensor() for name, p in sharded.items()}),
        sharded.parameters(),
        distributed=True,
        **options,
    )
    jobs.assert_same_on_all_ranks(result)
    assert (result.status, result.evaluations) == (expected.status, expected.evaluations), (
        result,
        expected,
    )
    assert result.grad_norm == pytest.approx(expected.grad_norm, rel=1e-4, abs=1e-9)
    torch.testing.assert_close(values(sharded), values(model), atol=1e-6, rtol=0)


def nearest(name):
    x, target = random_parameter(name), random_parameter(name).detach()
    weights = 1 + torch.rand(x.shape, dtype=torch.float64)
    return nn.ParameterDict({"x": x}), lambda x: (weights * (x - target).abs().square()).sum()


def the_iterates_are_those_of_one_process(rank):
    for method, before in zip(METHODS, (True, False, True), strict=True):
        reference = Network().constrained()
        expected = solve(
            method, reference.loss, reference.parameters(), max_iter=12, distributed=False
        )
        model = Network().constrained() if before else Network()
        model = copy.deepcopy(model).sharded(mesh_of_all())
        model = model if before else model.constrained()
        optimizer = method(model.parameters(), max_iter=4, distributed=True)
        for _ in range(3):
            optimizer.step(model.own_loss)
        jobs.assert_same_on_all_ranks((optimizer.result, model.gain.tolist()))
        torch.testing.assert_close(values(model), values(reference))
        assert optimizer.result.loss == pytest.approx(expected.loss)
        for parameter in (model.tall.weight, model.wide.weight, model.rows.bias):
            own = optimizer.state[parameter]["previous_step"].to_local()
            assert own.shape[-parameter.dim() :] == parameter.to_local().shape


def every_manifold_split_along_every_axis(rank):
    for name in CASES:
        model, loss = nearest(name)
        for axis in range(model.x.dim()):
            try:
                assert_same_fit(model, loss, axis)
            except AssertionError as error:
                raise AssertionError(f"{name}, axis {axis}") from error


def every_manifold_is_constrained_after_sharding(rank):
    for name in CASES:
        x = random_parameter(name)
        model = nn.ParameterDict({"x": x.detach() + 0.01 * torch.rand(x.shape)})
        sharded = constrain(distributed(model, mesh_of_all()), "x", x.manifold)
        assert isinstance(sharded.x, DTensor)
        expected = constrain(model, "x", x.manifold).x.detach()
        torch.testing.assert_close(whole(sharded.x), expected, atol=1e-5, rtol=0)


def every_transport(rank):
    names = "CanonicalStiefel", "ComplexGrassmann", "Oblique", "Lorentz", "Box", "PositiveWithLog"
    for name, transport in itertools.product(names, ("projection", "scaled", "inverse_retraction")):
        assert name not in NO_INVERSE
        assert_same_fit(*nearest(name), method=RiemannianLBFGS, transport=transport)


def layouts_of_layers(rank):
    bounds = Box(0, torch.rand(4, 1, dtype=torch.float64) / 9)
    layers = [
        (nn.Conv2d(3, 4, 2), geoopt.Sphere(), False),
        (nn.Conv2d(2, 9, 2), geoopt.Stiefel(), False),
        (nn.Linear(9, 4), geoopt.Stiefel(), False),
        (nn.Linear(5, 4), geoopt.Sphere(), True),
        (nn.Linear(5, 4), bounds, False),
    ]
    for layer, manifold, transpose in layers:
        x = constrain(layer.double(), "weight", manifold, transpose).weight
        target = torch.randn_like(x.detach())
        for axis in range(x.dim()):
            model = nn.ParameterDict({"x": x})
            assert_same_fit(model, lambda x, target=target: (x - target).cosh().sum(), axis)


def large_rotations_learn_as_in_one_process(rank):
    for shape in ((130, 130), (2, 100, 100)):  # One is gathered, and two are a rank's each.
        x, target = on(geoopt.Stiefel(), randn(*shape)), randn(*shape)
        weights = torch.logspace(-1, 1, shape[-1])

        def loss(x, target=target, weights=weights):
            return (weights * (x - target)).square().sum()

        assert_same_fit(nn.ParameterDict({"x": x}), loss, preconditioner="learned")


def a_plateau_in_one_shard_is_named_on_all_ranks(rank):
    x = distributed(nn.ParameterDict({"x": torch.tensor([0, 0, 1]).double()}), mesh_of_all()).x

    def loss():
        entries = x.full_tensor()
        return 1 + (entries[:2] - 1).square().sum() + (-3 * entries[2]).exp()

    with pytest.warns(UserWarning, match="no longer affects"):
        assert not solve(MMSB, loss, [x], distributed=True).converged


def one_rank_holds_all_of_mixed_kinds(rank):
    """The others have no edge, no second metric and no float32 of their own."""
    spd, target = geoopt.SymmetricPositiveDefinite(), torch.diag(torch.tensor([1e-2, 1, 30]))
    model = nn.ParameterDict(
        {
            "a": on(spd, torch.eye(3).double()[None]),
            "b": on(Simplex(), torch.rand(1, 4, dtype=torch.float64)),
            "c": torch.ones(1),
        }
    )

    def loss(a, b, c):
        return (a - target).square().sum() + (b - torch.arange(4)).square().sum() + c.cosh().sum()

    assert_same_fit(model, loss, max_iter=3)


def a_curvature_moves_with_its_points(rank):
    def outcome(shards):
        torch.manual_seed(0)
        ball = geoopt.PoincareBall(learnable=True).double()
        x, anchors = (ball.projx(0.2 * randn(5, 2)).detach() for _ in range(2))
        model = nn.ParameterDict({"x": x})
        model = constrain(distributed(model, mesh_of_all()) if shards else model, "x", ball)

        def loss():
            x = model.x.full_tensor() if shards else model.x
            return (ball.dist(x[:, None], anchors) - 1).square().sum()

        solve(MMSB, loss, [model.x, *ball.parameters()], max_iter=5, distributed=shards)
        return whole(model.x), ball.k.detach()

    torch.testing.assert_close(outcome(True), outcome(False))


def a_small_model_learns_as_one_process_does(rank):
    for method in METHODS:
        reference, model = Network(units=1).constrained(), Network(units=1).constrained()
        options = {"max_iter": 6, "preconditioner": "learned"}
        optimizers = [
            method(reference.parameters(), distributed=False, **options),
            method(model.sharded(mesh_of_all()).parameters(), distributed=True, **options),
        ]
        for _ in range(3):
            optimizers[0].step(reference.loss)
            optimizers[1].step(model.own_loss)
        torch.testing.assert_close(values(model), values(reference), atol=1e-6, rtol=0)


def a_preconditioner_of_the_users_gets_dtensors(rank):
    scales = torch.logspace(-3, 3, 7).double()
    model = distributed(nn.ParameterDict({"x": randn(7)}), mesh_of_all())
    own = distribute_tensor(scales, model.x.device_mesh, model.x.placements)

    def fit(function):
        return minimize(
            lambda: (own * (model.x - 1) ** 2).sum(),
            model,
            preconditioner=function,
            distributed=True,
        )

    with pytest.raises(ValueError, match="not positive definite"):
        fit(lambda vectors: [-vectors[0]])
    with pytest.raises(ValueError, match="NaN"):
        fit(lambda vectors: [vectors[0] / (own > 0.01)])
    assert fit(lambda vectors: [vectors[0] / own]).iterations <= 3
    torch.testing.assert_close(whole(model.x), torch.ones(7).double())


def the_checks_at_the_limit_of_precision(rank):
    model = nn.ParameterDict({"x": torch.zeros(2), "y": on(geoopt.Stiefel(), torch.randn(6, 2))})
    model, target = distributed(model, mesh_of_all()), torch.randn(6, 2)

    def loss():
        x, y = model.x.full_tensor(), model.y.full_tensor()
        return (x * torch.tensor([1, 3]) - 0.7).cosh().sum() + (y - target).square().sum()

    result = solve(MMSB, loss, model.parameters(), tolerance_grad=0, distributed=True)
    jobs.assert_same_on_all_ranks(result)
    assert result.status is Status.PRECISION_LIMIT
    assert whole(model.x).tolist() == pytest.approx([0.7, 0.7 / 3], rel=1e-3)


def nan_on_one_rank_hangs_none(rank):
    class Barrier(nn.Module):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(torch.tensor([0.9, 5.0], dtype=torch.float64))

        def forward(self):
            return -3 * self.x.log().sum() if rank == 2 else 60 * self.x.sum()

    model = fully_shard(Barrier(), mesh=mesh_of_all())
    assert solve(MMSB, model, model.parameters(), distributed=True).converged
    assert whole(model.x).tolist() == pytest.approx([1 / 40] * 2)

    x = distributed(nn.ParameterDict({"x": torch.tensor([1.0, 0.0])}), mesh_of_all()).x
    with pytest.warns(UserWarning, match="non-finite gradient"):  # In the second shard alone.
        result = solve(MMSB, lambda: x.full_tensor().sqrt().sum(), [x], distributed=True)
    assert result.status is Status.NON_FINITE


def an_error_leaves_the_step_with_no_collective(rank):
    """So it cannot wait for ranks that have none."""
    model, traffic, accepted = Network().constrained().sharded(mesh_of_all()), Traffic(), []
    optimizer = RiemannianLBFGS(model.parameters(), max_iter=2, distributed=True)
    optimizer.step(model.own_loss)

    def closure():
        if accepted:
            traffic.sizes.clear()
            raise KeyError
        with traffic.paused():
            accepted.extend(values(model))
        return model.own_loss()

    with pytest.raises(KeyError), traffic:
        optimizer.step(closure)
    assert not traffic.sizes
    torch.testing.assert_close(values(model), accepted, rtol=0, atol=0)
    assert optimizer.step(model.own_loss) > optimizer.result.loss


def a_callback_may_evaluate_the_model_and_stop_one_rank(rank):
    reference, model = Network().constrained(), Network().constrained().sharded(mesh_of_all())
    seen = []

    def callback(result):
        seen.append(model.loss().item() - result.loss)  # It leaves a gathered copy in the model.
        return rank == 1 and result.iterations == 5

    model.loss()
    options = {"preconditioner": None, "callback": lambda result: result.iterations == 5}
    minimize(reference.loss, reference, distributed=False, **options)
    minimize(model.own_loss, model, distributed=True, **options | {"callback": callback})
    assert seen == pytest.approx([0] * 5, abs=1e-12)
    assert model.loss().item() == pytest.approx(reference.loss().item())
    with pytest.raises(ValueError, match=r"gathered copy.*reshard"):
        MMSB(model.parameters(), distributed=True)


def ties_and_parameters_made_by_hand_keep_their_manifolds(rank):
    model, tokens = nn.Sequential(nn.Embedding(7, 4), nn.Linear(4, 7)), torch.arange(7)
    model[0].weight = model[1].weight = on(geoopt.Sphere(), torch.randn(7, 4))
    fully_shard(model, mesh=mesh_of_all())
    solve(
        MMSB, lambda: model(tokens).square().sum(), model.parameters(), max_iter=3, distributed=True
    )
    assert model[0].weight is model[1].weight
    torch.testing.assert_close(whole(model[0].weight).norm(dim=1), torch.ones(7))

    with torch.no_grad():
        model[0].weight.to_local().mul_(1 + (rank == 2))
    with pytest.warns(UserWarning, match="Projected"):
        solve(MMSB, lambda: model(tokens).sum(), model.parameters(), max_iter=0, distributed=True)
    torch.testing.assert_close(whole(model[0].weight).norm(dim=1), torch.ones(7))


def _traffic(manifold, shape, tensors, iterations):
    torch.manual_seed(0)
    model = nn.ParameterDict({str(i): on(manifold, randn(*shape)) for i in range(tensors)})
    model, traffic = distributed(model, mesh_of_all()), Traffic()
    weights = 1 + torch.rand(shape)

    def closure():
        with traffic.paused():
            loss = sum((weights * p.full_tensor() - 1).square().sum() for p in model.parameters())
            loss.backward()
        return loss

    with traffic:
        result = solve(MMSB, closure, model.parameters(), max_iter=iterations, distributed=True)
    return traffic.sizes, result.evaluations


def rows_need_only_numbers_and_frames_only_squares(rank):
    for manifold in (geoopt.Euclidean(), geoopt.Sphere(), geoopt.PoincareBall(), Simplex()):
        for tensors in (1, 9):
            sizes, calls = _traffic(manifold, (30, 8), tensors, 4)
            assert max(sizes) <= 9
            assert sizes.total() <= 14 * calls
    sizes, _ = _traffic(geoopt.Stiefel(), (60, 4), 2, 4)
    assert max(sizes) <= 2 * 4 * 4


def mistakes_are_named_on_all_ranks(rank):
    mesh = mesh_of_all()
    layer = fully_shard(nn.Embedding(6, 3, padding_idx=5), mesh=mesh)
    with pytest.raises(ValueError, match="zero row"):
        constrain(layer, "weight", geoopt.Sphere())
    with pytest.raises(ValueError, match=r"sharded.*distributed=True"):
        MMSB(layer.parameters(), distributed=False)
    alone = [dist.new_group([other]) for other in range(3)][rank]
    with pytest.raises(ValueError, match=r"mesh of the ranks \[0, 1, 2\]"):
        MMSB(layer.parameters(), distributed=alone)
    with pytest.raises(ValueError, match="DTensor, which only"):
        check_gradient(lambda: layer.weight.sum(), layer)
    term = nn.Parameter(DTensor.from_local(torch.ones(3), mesh, [Partial()]))
    with pytest.raises(ValueError, match="Partial"):
        MMSB([term], distributed=True)


def a_replicated_dtensor_is_whole(rank):
    x = nn.Parameter(distribute_tensor(torch.zeros(3), mesh_of_all(), [Replicate()]))
    assert minimize(lambda: (x - 2).cosh().sum(), [x], distributed=True).converged
    torch.testing.assert_close(x.to_local(), torch.full((3,), 2.0), atol=1e-3, rtol=0)


SCENARIOS = [
    the_iterates_are_those_of_one_process,
    layouts_of_layers,
    large_rotations_learn_as_in_one_process,
    a_plateau_in_one_shard_is_named_on_all_ranks,
    one_rank_holds_all_of_mixed_kinds,
    a_curvature_moves_with_its_points,
    a_small_model_learns_as_one_process_does,
    a_preconditioner_of_the_users_gets_dtensors,
    the_checks_at_the_limit_of_precision,
    nan_on_one_rank_hangs_none,
    an_error_leaves_the_step_with_no_collective,
    a_callback_may_evaluate_the_model_and_stop_one_rank,
    ties_and_parameters_made_by_hand_keep_their_manifolds,
    rows_need_only_numbers_and_frames_only_squares,
    mistakes_are_named_on_all_ranks,
    a_replicated_dtensor_is_whole,
    every_manifold_split_along_every_axis,
    every_manifold_is_constrained_after_sharding,
    every_transport,
]

pytestmark = pytest.mark.full
folder, test_on_ranks = jobs.on_ranks({3: SCENARIOS})
