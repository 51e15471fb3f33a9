"""`fit`, and mixed precision, with a model that is sharded over two ranks."""

import geoopt
import pytest
import torch
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

from torch_mmsb import Status, constrain, fit, minimize

from ... import jobs
from ...support import randn
from .models import mesh_of_all, values, whole


def uneven_data_give_the_least_squares_answer(rank):
    x = randn(9000, 4) * torch.logspace(-1, 1, 4)
    y, own = x @ randn(4, 3) + randn(9000, 3), slice(7000, None) if rank else slice(7000)
    layer = fully_shard(nn.Linear(4, 3, bias=False).double(), mesh=mesh_of_all())
    offset = torch.zeros(3, dtype=torch.float64, requires_grad=True)

    def loss(x, y):
        return (layer(x) + offset - y).square().mean()

    result = fit(loss, [layer.weight, offset], (x[own], y[own]), chunk_size=3000, distributed=True)
    jobs.assert_same_on_all_ranks(result)
    assert result.converged
    expected = torch.linalg.lstsq(torch.cat([x, x[:, :1] ** 0], 1), y).solution
    found = torch.cat([whole(layer.weight).T, offset.detach()[None]])
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def network():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(10, 160), nn.Tanh(), nn.Linear(160, 120), nn.Tanh(), nn.Linear(120, 3)
    )
    constrain(model[0], "weight", geoopt.Sphere())
    return constrain(model, "4.weight", geoopt.Stiefel())


def a_network_is_averaged_as_well_as_in_one_process(rank):
    x = torch.randn(6000, 10)
    labels, losses = (x[:, :3] * x[:, 3:6]).argmax(1), []
    labels[::3] = -100
    for sharded in (False, True):
        model, own = network(), slice(rank, None, 2) if sharded else slice(None)
        for module in (model[2], model) if sharded else ():
            fully_shard(module, mesh=mesh_of_all())

        def loss(x, labels, model=model):
            return nn.functional.cross_entropy(model(x), labels), (labels >= 0).sum()

        options = {"max_passes": 8, "distributed": sharded, "callback": lambda _: False}
        with pytest.warns(UserWarning, match="max_passes"):
            result = fit(loss, model, (x[own], labels[own]), **options)
        assert isinstance(model[0].weight, DTensor) is sharded
        assert result.loss == pytest.approx(loss(x, labels)[0].item(), rel=1e-4)
        losses.append(result.loss)
    assert losses[1] < 1.2 * losses[0] < 1
    model.reshard()
    rows, _, _, _, frame, _ = values(model)
    torch.testing.assert_close(rows.norm(dim=1), torch.ones(160))
    torch.testing.assert_close(frame @ frame.T, torch.eye(3))


def a_bad_row_on_one_rank_is_named_on_all(rank):
    x, layer = torch.ones(9, 2), fully_shard(nn.Linear(2, 1), mesh=mesh_of_all())
    x[4, 0] = torch.nan if rank else 1
    with pytest.warns(UserWarning, match="Row 4"):
        result = fit(lambda x: layer(x).square().mean(), layer, x, distributed=True)
    assert result.status is Status.NON_FINITE


def mixed_precision_ends_at_its_rounding(rank):
    x, policy = torch.randn(200, 5), MixedPrecisionPolicy(torch.bfloat16, torch.float32)
    y = x @ torch.randn(5, 3) + torch.randn(200, 3)
    layer = fully_shard(nn.Linear(5, 3, bias=False), mesh=mesh_of_all(), mp_policy=policy)
    result = minimize(
        lambda: (layer(x[rank::2]).float() - y[rank::2]).square().mean(), layer, distributed=True
    )
    assert result.status is Status.PRECISION_LIMIT
    torch.testing.assert_close(
        whole(layer.weight).T, torch.linalg.lstsq(x, y)[0], atol=0.05, rtol=0
    )


SCENARIOS = [
    uneven_data_give_the_least_squares_answer,
    a_network_is_averaged_as_well_as_in_one_process,
    a_bad_row_on_one_rank_is_named_on_all,
    mixed_precision_ends_at_its_rounding,
]

pytestmark = pytest.mark.full
folder, test_on_ranks = jobs.on_ranks({2: SCENARIOS})
