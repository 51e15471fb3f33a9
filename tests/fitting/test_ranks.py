"""`fit` on two gloo processes. All scenarios share one launch."""

import math

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from torch_mmsb import Status, fit

from .. import jobs
from ..support import randn


def uneven_shards_average_alike(rank):
    torch.manual_seed(0)
    x = randn(9000, 4)
    y, shard = x.sum(1, keepdim=True) + randn(9000, 1), slice(3) if rank else slice(3, None)
    torch.manual_seed(rank)
    layer, calls = nn.Linear(4, 1, bias=False).double(), []
    network = DistributedDataParallel(layer)

    def loss(x, y):
        calls.append("forward")
        value = F.mse_loss(network(x), y)
        value.register_hook(lambda _: calls.append("backward"))
        return value

    result = fit(loss, network, (x[shard], y[shard]), chunk_size=2000, distributed=True)
    jobs.assert_same_on_all_ranks((layer.weight.tolist(), result, calls))
    assert (layer.weight.T - torch.linalg.lstsq(x, y).solution).abs().max() < 1e-5


def weights_count_across_ranks_even_if_one_has_no_labels(rank):
    torch.manual_seed(0)
    x, y, labelled = randn(200, 2), randn(200, 1), torch.arange(200) < 30
    layer = nn.Linear(2, 1, bias=False).double()
    network, shard = DistributedDataParallel(layer), slice(90) if rank else slice(90, None)

    def loss(x, y, labelled):
        errors = (network(x) - y)[:, 0].square()
        return (errors * labelled).sum() / labelled.sum(), labelled.sum()

    data = x[shard], y[shard], labelled[shard]
    assert fit(loss, network, data, chunk_size=25, distributed=True).converged
    torch.testing.assert_close(layer.weight.T, torch.linalg.lstsq(x[:30], y[:30]).solution)


def a_distributed_sampler_counts_each_row_once(rank):
    data, w = torch.arange(7.0).square(), torch.zeros(1, requires_grad=True)
    loader = DataLoader(data, 2, sampler=DistributedSampler(data))
    fit(lambda x: (x - w).square().mean(), [w], loader, distributed=True)
    assert w.item() == pytest.approx(13)


def a_bad_row_under_ddp_with_buffers_is_named_on_all_ranks(rank):
    x = torch.randn(200 - 90 * rank, 3)
    if rank:
        x[7] = math.nan
    model = DistributedDataParallel(nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)))
    with pytest.warns(UserWarning, match="Row 7 of the shard of rank 1"):
        result = fit(lambda x: model(x).square().mean(), model, x, distributed=True, chunk_size=50)
    assert result.status is Status.NON_FINITE
    assert model.module[1].running_var.isfinite().all()


def a_row_with_only_a_bad_gradient_is_blamed_on_its_own_rank(rank):
    x, model = torch.randn(20, 3), DistributedDataParallel(nn.Linear(3, 1, bias=False))
    if rank:
        x[11] = 0
    with pytest.warns(UserWarning, match="Row 11 of the shard of rank 1"):
        fit(lambda x: model(x).abs().sqrt().mean(), model, x, distributed=True)


def class_weights_get_a_warning_and_batch_norm_ends_alike(rank):
    x, y = torch.randn(100 + rank, 2), (torch.arange(100 + rank) < 10 + 30 * rank).long()
    model, weight = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 2)), torch.tensor([1.0, 9])
    with pytest.warns(UserWarning, match="chunk_size"):
        fit(lambda x, y: F.cross_entropy(model(x), y, weight), model, (x, y), distributed=True)
    jobs.assert_same_on_all_ranks(model[0].running_mean.tolist())


SCENARIOS = [
    uneven_shards_average_alike,
    weights_count_across_ranks_even_if_one_has_no_labels,
    a_distributed_sampler_counts_each_row_once,
    a_bad_row_under_ddp_with_buffers_is_named_on_all_ranks,
    a_row_with_only_a_bad_gradient_is_blamed_on_its_own_rank,
    class_weights_get_a_warning_and_batch_norm_ends_alike,
]
pytestmark = pytest.mark.full
folder, test_on_ranks = jobs.on_ranks({2: SCENARIOS})
