"""Two gloo processes on loopback. Each scenario runs on both, and must not hang."""

import copy
import io

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, Status, fit, minimize

from .. import jobs
from ..jobs import assert_same_on_all_ranks
from ..support import Model, solve

METHODS = (MMSB, RiemannianCG, RiemannianLBFGS)


def shard_loss(network, model, shard):
    """Weighted so that the mean over the ranks is the mean over all the data."""
    errors = (network(model.inputs[shard]) - model.targets[shard]).square()
    return errors.sum() * 2 / model.targets.numel()


def ranks_match_one_process(rank):
    shard = slice(0, 13) if rank == 0 else slice(13, None)
    for method in METHODS:
        whole = Model()
        expected = solve(method, whole.loss, whole.parameters(), max_iter=15, distributed=False)
        for wrap in (DistributedDataParallel, lambda model: model):
            model = Model()
            network = wrap(model)
            optimizer = method(model.parameters(), max_iter=5, distributed=True)
            for _ in range(3):
                first = optimizer.step(lambda n=network, m=model: shard_loss(n, m, shard))
            assert_same_on_all_ranks((model.values().tolist(), optimizer.result, first.item()))
            torch.testing.assert_close(model.values(), whole.values())
            assert optimizer.result.loss == pytest.approx(expected.loss)


def ranks_learn_the_same_preconditioner(rank):
    scales = torch.logspace(-3, 3, 20).double() * (1 + rank)
    for method in METHODS:
        x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
        result = minimize(
            lambda x=x: (scales * (x - rank) ** 2).sum(), [x], method=method, distributed=True
        )
        assert_same_on_all_ranks((x.tolist(), result))
        assert result.iterations < 200
        assert (x - 2 / 3).abs().max() < 1e-3


def gradients_of_another_dtype(rank):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    if hasattr(x, "grad_dtype"):
        x.grad_dtype = torch.float32
    minimize(lambda: (x - rank).square().sum(), [x], distributed=True)
    assert x.tolist() == pytest.approx([0.5] * 3)


def rows_of_uneven_shards_count_equally(rank):
    for cut, wrap in [(7000, lambda m: m), (2, DistributedDataParallel)]:
        torch.manual_seed(0)
        x = torch.randn(9000, 4, dtype=torch.float64)
        y, order = (x.sum(1, keepdim=True) + torch.randn(9000, 1)).sort(0)
        x = x[order[:, 0]]
        torch.manual_seed(rank)
        layer = torch.nn.Linear(4, 1, bias=False).double()
        network, shard = wrap(layer), slice(cut) if rank else slice(cut, None)
        result = fit(
            lambda x, y, network=network: (network(x) - y).square().mean(),
            network,
            (x[shard], y[shard]),
            chunk_size=1500,
            distributed=True,
        )
        assert_same_on_all_ranks((layer.weight.tolist(), result))
        assert result.converged
        assert (layer.weight.T - torch.linalg.lstsq(x, y).solution).abs().max() < 1e-5


def one_ranks_bad_data_stop_all(rank):
    w = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="empty"):
        fit(lambda x: (x - w).square().mean(), [w], torch.ones(5 * rank), distributed=True)


def one_rank_meets_nan(rank):
    class Barrier(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.tensor([0.9, 5.0], dtype=torch.float64))

        def forward(self):
            return 80 * self.x.sum() if rank == 0 else -2 * self.x.log().sum()

    for method in METHODS:
        network = DistributedDataParallel(Barrier())
        assert solve(method, network, network.parameters(), distributed=True).converged
        assert network.module.x.tolist() == pytest.approx([1 / 40] * 2)
        network.module.x.data.neg_()
        with pytest.warns(UserWarning, match="NaN"):
            result = solve(method, network, network.parameters(), distributed=True)
        assert result.status is Status.NON_FINITE


def domain_errors_propagate(rank):
    x = torch.tensor([[0.01]], requires_grad=True)
    with pytest.raises(torch.linalg.LinAlgError):
        solve(MMSB, lambda: torch.linalg.cholesky(x).sum(), [x], distributed=True)
    assert x.item() == pytest.approx(0.01)


def a_job_must_choose(rank):
    with pytest.raises(ValueError, match=r"distributed=True.*distributed=False"):
        MMSB(Model().parameters())


def process_groups_and_their_checkpoints(rank):
    own = [dist.new_group([0]), dist.new_group([1])][rank]
    x = torch.zeros(1, requires_grad=True)
    optimizer = MMSB([x], distributed=own)
    optimizer.step(lambda: (x - rank - 1).square())
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    optimizer.load_state_dict(torch.load(file, weights_only=True))
    optimizer.step(lambda: (x - rank - 2).square())
    assert x.item() == pytest.approx(rank + 2)
    with pytest.raises(ValueError, match="2 ranks"):
        copy.deepcopy(optimizer).step(lambda: 0.0)


def one_ranks_callback_stops_all(rank):
    model = Model()
    result = minimize(
        model.loss, model, distributed=True, callback=lambda r: rank == 1 and r.iterations == 3
    )
    assert result.iterations == 3


SCENARIOS = [
    ranks_match_one_process,
    ranks_learn_the_same_preconditioner,
    gradients_of_another_dtype,
    rows_of_uneven_shards_count_equally,
    one_ranks_bad_data_stop_all,
    one_rank_meets_nan,
    domain_errors_propagate,
    a_job_must_choose,
    process_groups_and_their_checkpoints,
    one_ranks_callback_stops_all,
]
folder, test_on_ranks = jobs.on_ranks({2: SCENARIOS})
