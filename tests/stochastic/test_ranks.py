"""DDP and `fully_shard`, against one process. Three ranks leave uneven shards and an empty one."""

import math
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.fsdp import fully_shard

from torch_mmsb import RiemannianSOAP
from torch_mmsb.stochastic import eigenbases

from .. import jobs
from ..space.sharded.models import mesh_of_all, whole
from .support import Network, train


def values(model):
    return torch.cat([whole(parameter).flatten() for parameter in model.parameters()])


def own_loss(model, data, shares=True):
    """Each rank has its share of each batch of 48 rows."""
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shares else (0, 1)

    def loss(step):
        x, y = (column[step % 2 :: 2][rank::ranks] for column in (data.inputs, data.targets))
        return (model(x) - y).square().mean()

    return loss


def alone(steps):
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    train(optimizer, own_loss(model, model, shares=False), steps)
    return model.values()


def sharded_run(dtype=torch.float64):
    model = Network(dtype)
    for module in (model.layers[0], model):
        fully_shard(module, mesh=mesh_of_all())
    return model, RiemannianSOAP(model.named_parameters())


def replicas_stay_equal(rank):
    model = Network()
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    optimizer = RiemannianSOAP(wrapped.parameters())
    train(optimizer, own_loss(wrapped, model), 15)
    jobs.assert_same_on_all_ranks(model.values().tolist())
    torch.testing.assert_close(model.values(), alone(15), rtol=0, atol=1e-3)
    del wrapped, optimizer
    dist.barrier()


def shards_take_the_steps_of_one_process(rank):
    model, optimizer = sharded_run()
    train(optimizer, own_loss(model, model), 15)
    torch.testing.assert_close(values(model), alone(15), rtol=0, atol=1e-3)
    weight = model.layers[2].weight
    assert optimizer.state[weight]["momentum"].to_local().shape == weight.to_local().shape


def load(model, optimizer, folder):
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )


def shards_resume_exactly(rank):
    for dtype in (torch.bfloat16, torch.float64):
        runs = [sharded_run(dtype) for _ in range(3)]
        model, optimizer = runs[0]
        train(optimizer, own_loss(model, model), 8)
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.save(state, checkpoint_id=str(dtype))
        load(*runs[1], str(dtype))
        options = StateDictOptions(full_state_dict=True, cpu_offload=True)
        weights, state = get_state_dict(model, optimizer, options=options)
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
        set_model_state_dict(runs[2][0], weights, options=options)
        set_optimizer_state_dict(*runs[2], state, options=options)
        for model, optimizer in runs:
            train(optimizer, own_loss(model, model), range(8, 15))
            assert torch.equal(values(model), values(runs[0][0]))


def all_ranks_skip_a_step_that_one_finds_bad(rank):
    model, optimizer = sharded_run()
    train(optimizer, own_loss(model, model), 2)
    before = values(model)
    if rank == 1:
        model.layers[0].bias.grad.to_local().fill_(math.nan)
    with pytest.warns(UserWarning, match="'layers.0.bias'"):
        optimizer.step()
    assert torch.equal(values(model), before)


def rounding_of(rank):
    """Gives each rank slightly other eigenvectors, as unlike hardware does."""
    eigh = eigenbases.eigh
    return mock.patch.object(eigenbases, "eigh", lambda a: eigh(a + 1e-6 * rank * a.abs()))


def unlike_ranks_stay_together(rank):
    model = Network(torch.float32)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    with rounding_of(rank):
        train(RiemannianSOAP(wrapped.parameters()), own_loss(wrapped, model), 12)
        jobs.assert_same_on_all_ranks(model.values().tolist())
        model, optimizer = sharded_run(torch.float32)
        train(optimizer, own_loss(model, model), 12)
    frame = whole(model.layers[0].weight)
    torch.testing.assert_close(frame.T @ frame, torch.eye(7), rtol=0, atol=1e-6)
    del wrapped
    dist.barrier()


def ranks_that_differ_on_purpose_are_left_alone(rank):
    """First each steps on its own gradients, and then the first rank goes on without the others."""
    model, twin = Network(), Network()
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    optimizer, own = RiemannianSOAP(wrapped.parameters()), RiemannianSOAP(twin.parameters())
    with wrapped.no_sync():
        train(optimizer, own_loss(wrapped, model), 6)
    train(optimizer, own_loss(model, model), range(6, 6 if rank else 15))
    train(own, own_loss(twin, twin), 6 if rank else 15)
    assert torch.equal(model.values(), twin.values())
    del wrapped
    dist.barrier()


def offloaded_state_stays_with_its_shards(rank):
    """Under CPUOffloadPolicy the shards are on the CPU, and their mesh is on the GPU."""
    weight = sharded_run()[0].layers[0].weight
    with mock.patch.object(weight.device_mesh, "_device_type", "meta", create=True):
        assert RiemannianSOAP([weight]).state[weight]["momentum"].to_local().is_cpu


def parameters_that_accelerate_shards_later_keep_their_manifolds(rank):
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    optimizer.param_groups[0]["params"] = list(fully_shard(model, mesh=mesh_of_all()).parameters())
    train(optimizer, own_loss(model, model), 15)
    assert len(optimizer.state) == 6
    torch.testing.assert_close(values(model), alone(15), rtol=0, atol=1e-3)


SCENARIOS = [
    unlike_ranks_stay_together,
    ranks_that_differ_on_purpose_are_left_alone,
    offloaded_state_stays_with_its_shards,
    parameters_that_accelerate_shards_later_keep_their_manifolds,
    replicas_stay_equal,
    shards_take_the_steps_of_one_process,
    shards_resume_exactly,
    all_ranks_skip_a_step_that_one_finds_bad,
]
folder, test_on_ranks = jobs.on_ranks({3: SCENARIOS})


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_one_process_resumes_from_the_shards(folder):
    model = Network()
    optimizer = RiemannianSOAP(model.named_parameters())
    load(model, optimizer, folder / str(torch.float64))
    train(optimizer, own_loss(model, model, shares=False), range(8, 15))
    torch.testing.assert_close(model.values(), alone(15), rtol=0, atol=1e-3)
