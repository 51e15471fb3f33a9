"""Models whose sharded fits are held against those of one process."""

import copy

import geoopt
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard, distribute_tensor

from torch_mmsb import constrain


def mesh_of_all():
    return dist.init_device_mesh("cpu", (dist.get_world_size(),))


def whole(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach()


def values(model):
    return [whole(parameter).clone() for parameter in model.parameters()]


def distributed(model, mesh, axis=0):
    """A copy whose parameters are DTensors. Its loss must gather them itself."""
    model = copy.deepcopy(model)
    for name, parameter in list(model.named_parameters()):
        own = distribute_tensor(parameter.detach().clone(), mesh, [Shard(axis)])
        setattr(model, name, nn.Parameter(own))
    return model


class Network(nn.Module):
    """A tall frame, a wide one, unit rows, and shards that are empty on three or four ranks."""

    def __init__(self, width=7, units=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.tall, self.wide, self.rows = nn.Linear(5, width), nn.Linear(width, 4), nn.Linear(4, 2)
        self.double()
        self.inputs = torch.randn(60, 5, dtype=torch.float64) * torch.logspace(-units, units, 5)
        self.targets = torch.randn(60, 2, dtype=torch.float64) / 5 + self.inputs[:, 1:3].tanh()
        self.gain = nn.Parameter(torch.ones(2, dtype=torch.float64))

    def constrained(self):
        constrain(self.tall, "weight", geoopt.Stiefel())
        constrain(self, "wide.weight", geoopt.Stiefel())
        return constrain(self, "rows.weight", geoopt.Sphere())

    def sharded(self, mesh):
        """All but the gain, which stays whole."""
        gain, self.gain = self.gain, None
        for module in (self.tall, self):
            fully_shard(module, mesh=mesh)
        self.gain = gain
        return self

    def forward(self, inputs):
        return self.gain * self.rows(self.wide(self.tall(inputs).tanh()).tanh())

    def loss(self, rows=slice(None)):
        return (self(self.inputs[rows]) - self.targets[rows]).square().mean()

    def own_loss(self):
        """On this rank's share of the rows."""
        return self.loss(slice(dist.get_rank(), None, dist.get_world_size()))
