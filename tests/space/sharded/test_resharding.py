"""Runs that learn, on a model too large to be worked on whole, and their checkpoints.

They are saved on four ranks that both replicate and shard, which is two shards. Then they resume on
three ranks, and in one process.
"""

import itertools
from functools import partial

import geoopt
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, minimize
from torch_mmsb.manifolds import SpecialOrthogonal

from ... import jobs
from ...support import on, randn, solve
from .models import Network, mesh_of_all, values, whole

RUNS = [(MMSB, None), (RiemannianLBFGS, None), (RiemannianCG, "learned"), (RiemannianLBFGS, "auto")]


class Regressions(nn.Module):
    """Least squares on correlated features in raw units, with every way of sharing a parameter."""

    def __init__(self, outputs=600):
        super().__init__()
        torch.manual_seed(0)
        self.weight = nn.Parameter(torch.zeros(outputs, 30, dtype=torch.float64))
        self.short = nn.Parameter(torch.zeros(2, 30, dtype=torch.float64))
        self.tall, self.square = (
            on(geoopt.Stiefel(), randn(40, 3)),
            on(geoopt.Stiefel(), randn(4, 4)),
        )
        self.turns = on(SpecialOrthogonal(), randn(5, 2, 3, 3))
        self.features = (randn(90, 30) + randn(90, 1)) * torch.logspace(-1, 1, 30)
        self.answers = [p.detach() + 0.1 * torch.randn_like(p) for p in self.parameters()]

    def forward(self, rows=slice(None)):
        gaps = [p - answer for p, answer in zip(self.parameters(), self.answers, strict=True)]
        errors = self.features[rows] @ torch.cat(gaps[:2]).T
        return errors.square().sum(1).mean() + sum(gap.square().sum() for gap in gaps[2:])


def mesh():
    """On four ranks it both replicates and shards."""
    if dist.get_world_size() == 4:
        return dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))
    return mesh_of_all()


def new_run(method, preconditioner):
    model, sharded = Regressions(), dist.is_initialized()
    model = fully_shard(model, mesh=mesh()) if sharded else model
    options = {"max_iter": 6, "preconditioner": preconditioner, "distributed": sharded}
    return model, method(model.parameters(), **options)


def state_of(model, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))


def resumed(method, preconditioner, folder="."):
    model, optimizer = new_run(method, preconditioner)
    state = state_of(model, optimizer)
    dcp.load(state, checkpoint_id=f"{folder}/{method.__name__}-{preconditioner}")
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    optimizer.step(model)
    return model, optimizer


def assert_resumes(folder="."):
    for method, preconditioner in RUNS:
        model, optimizer = resumed(method, preconditioner, folder)
        point, loss, before = torch.load(f"{folder}/{method.__name__}-{preconditioner}.pt")
        assert optimizer.result.iterations == 24
        if preconditioner is None:
            torch.testing.assert_close(values(model), point)
        else:  # One process goes on to learn a dense factor where the ranks have blocks.
            assert optimizer.result.loss < before * (loss / before) ** 0.8


def runs_are_saved_and_resume_exactly(rank):
    for method, preconditioner in RUNS:
        model, optimizer = new_run(method, preconditioner)
        for _ in range(3):
            optimizer.step(model)
        name, before = f"{method.__name__}-{preconditioner}", optimizer.result.loss
        dcp.save(state_of(model, optimizer), checkpoint_id=name)
        optimizer.step(model)
        point = values(model)
        torch.testing.assert_close(
            values(resumed(method, preconditioner)[0]), point, rtol=0, atol=0
        )
        if not rank:
            torch.save((point, optimizer.result.loss, before), f"{name}.pt")


def runs_resume_on_other_shards(rank):
    assert_resumes()


def a_whole_state_dict_resumes_on_shards(rank):
    reference = Regressions()
    alone = RiemannianLBFGS(
        reference.parameters(), max_iter=5, preconditioner="learned", distributed=False
    )
    alone.step(reference)
    model = Regressions()
    model.load_state_dict(reference.state_dict())
    optimizer = RiemannianLBFGS(fully_shard(model, mesh=mesh()).parameters(), distributed=True)
    optimizer.load_state_dict(alone.state_dict())
    before = alone.step(reference)
    optimizer.step(model)
    assert optimizer.result.loss < before * (alone.result.loss / before) ** 0.8


def the_iterates_are_those_of_one_process(rank):
    reference, model = Network().constrained(), Network().constrained().sharded(mesh())
    solve(MMSB, reference.loss, reference.parameters(), max_iter=10, distributed=False)
    result = solve(MMSB, model.own_loss, model.parameters(), max_iter=10, distributed=True)
    jobs.assert_same_on_all_ranks((result, [tensor.tolist() for tensor in values(model)]))
    torch.testing.assert_close(values(model), values(reference))


def learning_finds_the_minimum_in_about_as_many_calls(rank):
    for method, preconditioner in ((MMSB, "auto"), (RiemannianLBFGS, "learned")):
        options = {"method": method, "preconditioner": preconditioner}
        reference, model = Regressions(), fully_shard(Regressions(), mesh=mesh())
        expected = minimize(reference, reference, distributed=False, **options)
        result = minimize(partial(model, slice(rank, None, 3)), model, distributed=True, **options)
        jobs.assert_same_on_all_ranks(result)
        assert result.converged
        assert result.loss == pytest.approx(expected.loss, rel=1e-8)
        assert result.evaluations < 1.3 * expected.evaluations


def correlations_along_the_split_axis_are_learned(rank):
    steps, units = torch.arange(100), torch.logspace(-1, 1, 100).double()
    hessian, target = (
        0.9 ** (steps[:, None] - steps).abs() * units * units[:, None],
        randn(100, 170),
    )
    x = torch.zeros_like(target, requires_grad=True)
    y = nn.Parameter(distribute_tensor(x.detach().clone(), mesh(), [Shard(0)]))

    def loss(x):
        return ((x - target) * (hessian @ (x - target))).sum()

    options = {"preconditioner": "learned", "tolerance_grad": 1e-2}
    expected = minimize(lambda: loss(x), [x], distributed=False, **options)
    result = minimize(lambda: loss(y.full_tensor()), [y], distributed=True, **options)
    assert result.converged
    assert result.evaluations < 1.5 * expected.evaluations


def long_axes_learn_exactly_as_in_one_process(rank):
    """No axis that is split has a dense factor there either."""
    cases = [((700, 30), 0, False), ((30, 700), 1, True), ((5000, 2, 2), 0, False)]
    for (shape, axis, is_complex), preconditioner in itertools.product(cases, ("auto", "learned")):
        target = randn(*shape, dtype=torch.complex128 if is_complex else torch.float64)
        weights = (
            3 * torch.randn(shape[0], *[1] * (len(shape) - 1)) + torch.randn(shape[1:])
        ).exp()
        x = torch.zeros_like(target, requires_grad=True)
        y = nn.Parameter(distribute_tensor(x.detach().clone(), mesh(), [Shard(axis)]))

        def loss(x, target=target, weights=weights):
            return (weights * (x - target).abs().square()).sum()

        options = {"max_iter": 24, "preconditioner": preconditioner}
        solve(MMSB, lambda x=x: loss(x), [x], distributed=False, **options)
        solve(MMSB, lambda y=y: loss(y.full_tensor()), [y], distributed=True, **options)
        torch.testing.assert_close(whole(y), x.detach(), atol=1e-4, rtol=0)


def tensor_parallelism_within_shards_is_refused(rank):
    x = nn.Parameter(distribute_tensor(torch.ones(4, 4), mesh(), [Shard(0), Shard(1)]))
    with pytest.raises(ValueError, match=r"Shard\(dim=0\), Shard\(dim=1\)"):
        MMSB([x], distributed=True)
    model = Network().sharded(mesh())
    other = fully_shard(nn.Linear(4, 4), mesh=mesh_of_all())
    with pytest.raises(ValueError, match="different groups"):
        MMSB([*model.parameters(), *other.parameters()], distributed=True)


SCENARIOS = {
    4: [
        the_iterates_are_those_of_one_process,
        tensor_parallelism_within_shards_is_refused,
        runs_are_saved_and_resume_exactly,
    ],
    3: [
        runs_resume_on_other_shards,
        a_whole_state_dict_resumes_on_shards,
        learning_finds_the_minimum_in_about_as_many_calls,
        correlations_along_the_split_axis_are_learned,
        long_axes_learn_exactly_as_in_one_process,
    ],
}

pytestmark = pytest.mark.full
folder, test_on_ranks = jobs.on_ranks(SCENARIOS)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_runs_resume_in_one_process(folder):
    assert_resumes(folder)
