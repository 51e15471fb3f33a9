"""Principal components of data split unevenly over the ranks.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import geoopt
import torch
import torch.distributed as dist

from torch_mmsb import constrain, fit

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)  # Every rank makes all the data here, only so that it can check the answer.
data = torch.randn(50_000, 20, dtype=torch.float64) * torch.linspace(3, 1, 20)
shard = data.tensor_split([len(data) * k**2 // ranks**2 for k in range(1, ranks)])[rank]

layer = constrain(torch.nn.Linear(20, 3, bias=False).double(), "weight", geoopt.Stiefel())
result = fit(
    lambda rows: layer(rows).square().sum(1).mean(),
    layer,
    shard,
    max_passes=300,
    maximize=True,
    distributed=True,
)

variance = torch.linalg.eigvalsh(data.T @ data / len(data))[-3:].sum().item()
print(f"rank {rank}, {len(shard)} rows: variance {result.loss:.9f}, exact {variance:.9f}")
dist.destroy_process_group()
assert abs(result.loss - variance) < 1e-9
