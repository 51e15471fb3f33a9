"""A loop that averages across batches takes the same steps on two ranks as in one process."""

import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard

from torch_mmsb import MMSB

from .. import jobs
from ..space.sharded.models import mesh_of_all, whole


def trained(ranks, averaging, steps, shards=False):
    torch.manual_seed(0)
    x, model = torch.randn(steps, 32, 20).double(), torch.nn.Linear(20, 3).double()
    y = x[..., :3] + 0.3 * torch.randn(steps, 32, 3)
    if shards:
        fully_shard(model, mesh=mesh_of_all())
    options = {"distributed": ranks > 1, "averaging": averaging, "max_iter": 4}
    optimizer, own = (
        MMSB(model.parameters(), **options),
        slice(dist.get_rank() % ranks, None, ranks),
    )
    for rows, targets in zip(x[:, own], y[:, own], strict=True):
        optimizer.step(lambda a=rows, b=targets: (model(a) - b).square().mean())
    assert "averaging across the batches" in optimizer.result.message
    return torch.cat([whole(parameter).flatten() for parameter in model.parameters()])


def replicas_average_as_one_process_does(rank):
    torch.testing.assert_close(trained(2, True, 8), trained(1, True, 8), rtol=0, atol=1e-6)


def shards_average_as_one_process_does(rank):
    found = trained(2, True, 8, shards=True)
    torch.testing.assert_close(found, trained(1, True, 8), rtol=0, atol=1e-6)


def all_ranks_begin_to_average_together(rank):
    for shards in (False, True):
        found = trained(2, None, 60, shards)
        jobs.assert_same_on_all_ranks(found.tolist())
        assert (found[:60].view(3, 20) - torch.eye(3, 20)).abs().max() < 0.1


SCENARIOS = [
    replicas_average_as_one_process_does,
    shards_average_as_one_process_does,
    all_ranks_begin_to_average_together,
]
folder, test_on_ranks = jobs.on_ranks({2: SCENARIOS})
