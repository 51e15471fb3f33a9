"""Principal components by a sharded layer, of data that are split unevenly over the ranks.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import geoopt
import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard

from torch_mmsb import constrain, fit

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)  # Every rank makes all the data here, only so that it can check the answer.
data = torch.randn(20_000, 20, dtype=torch.float64) * torch.linspace(3, 1, 20)
own_rows = data.tensor_split([len(data) * k**2 // ranks**2 for k in range(1, ranks)])[rank]

layer = torch.nn.Linear(20, 3, bias=False).double()
fully_shard(layer, mesh=dist.init_device_mesh("cpu", (ranks,)))
constrain(layer, "weight", geoopt.Stiefel())  # Before fully_shard would do as well.
result = fit(
    lambda rows: layer(rows).square().sum(1).mean(),
    layer,
    own_rows,
    max_passes=300,
    maximize=True,
    distributed=True,
)

variance = torch.linalg.eigvalsh(data.T @ data / len(data))[-3:].sum().item()
print(
    f"rank {rank} has {len(own_rows)} rows and {len(layer.weight.to_local())} of 3 components: "
    f"variance {result.loss:.9f}, exact {variance:.9f}"
)
dist.barrier()
dist.destroy_process_group()
assert abs(result.loss - variance) < 1e-9
