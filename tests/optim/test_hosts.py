"""What torch's checkpoints and wrappers, accelerate and Lightning really do to an optimizer."""

import copy
import gc
import warnings
from datetime import timedelta

import geoopt
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.distributed.checkpoint import state_dict as dsd

from torch_mmsb import MMSB, RiemannianLBFGS, constrain, fit, minimize

from ..device import AWAY, Device, Remote, send, tree_leaves

pytestmark = pytest.mark.filterwarnings("ignore")  # The hosts warn of much that is not ours.


def _rank(rank, scenario, folder):
    warnings.simplefilter("ignore")
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    x = torch.randn(64, 4, generator=torch.Generator().manual_seed(rank))
    torch.manual_seed(0)
    scenario(x, x[:, :2].sin())
    dist.barrier()
    dist.destroy_process_group()


def on_two_ranks(scenario, folder):
    torch.multiprocessing.spawn(_rank, (scenario, folder), nprocs=2)


def network(width):
    torch.manual_seed(0)
    layers = nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2)
    return nn.Sequential(*layers)


def _broadcast_resume(x, y):
    def build():
        model = network(131)
        return model, MMSB(
            model.parameters(), distributed=True, preconditioner="learned", max_iter=3
        )

    (old, first), (new, second) = build(), build()
    first.step(lambda: F.mse_loss(old(x), y))
    new.load_state_dict(old.state_dict())
    saved = copy.deepcopy(dsd.get_optimizer_state_dict(old, first))
    options = dsd.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    dsd.set_optimizer_state_dict(new, second, saved, options=options)
    second.step(lambda: F.mse_loss(new(x), y))
    weights = [None, None]
    dist.all_gather_object(weights, new[2].weight.detach())
    assert torch.equal(*weights), "the replicas have drifted apart"


@pytest.mark.full
def test_broadcast_resume_keeps_ranks_equal(tmp_path):
    """`*_inverse` is column-major, and torch broadcasts raw memory: rank 1 gets its transpose."""
    on_two_ranks(_broadcast_resume, tmp_path)


def test_dcp_resume_with_unused_parameter(tmp_path):
    """dcp loads in place, into the one tensor that all entries share. The unused entry wins."""
    x = torch.randn(50, 3) * torch.logspace(0, 2, 3)

    def build():
        model = nn.ModuleList([nn.Linear(3, 3), nn.Linear(3, 3)])
        optimizer = MMSB(model.parameters(), preconditioner="auto", max_iter=4)
        return model, optimizer, lambda: (model[0](x) - 1).square().mean()

    (old, first, old_loss), (new, second, new_loss) = build(), build()
    first.step(old_loss)
    dcp.save(dict(zip("mo", dsd.get_state_dict(old, first), strict=True)), checkpoint_id=tmp_path)
    state = dict(zip("mo", dsd.get_state_dict(new, second), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    dsd.set_state_dict(new, second, model_state_dict=state["m"], optim_state_dict=state["o"])
    first.step(old_loss), second.step(new_loss)
    assert second.result.loss == first.result.loss


def test_full_state_dict_loads_on_a_device():
    with Device():
        model = nn.Module()
        model._parameters["w"] = send(torch.randn(10, 10))
        optimizer = MMSB([model.w], preconditioner="auto")
        saved = dsd.get_optimizer_state_dict(model, optimizer)
        options = dsd.StateDictOptions(full_state_dict=True)
        dsd.set_optimizer_state_dict(model, optimizer, saved, options=options)
        tensors = filter(torch.is_tensor, optimizer.state[model.w].values())
        assert {tensor.device for tensor in tensors} == {AWAY}


@pytest.mark.full
def test_lightning_can_move_state_to_mps():
    from lightning.fabric.utilities.optimizer import _optimizer_to_device  # In Strategy.setup.

    with Device():
        optimizer = RiemannianLBFGS([send(torch.randn(10, 10))])
        _optimizer_to_device(optimizer, AWAY)
    moved = {t.dtype for t in tree_leaves(list(optimizer.state.values())) if isinstance(t, Remote)}
    assert torch.float64 not in moved


@pytest.mark.full
def test_state_dict_after_parameter_swap():
    """accelerate's FSDP2 `prepare` swaps the groups' parameters, and takes the state for empty."""
    from accelerate.utils.fsdp_utils import fsdp2_switch_optimizer_parameters

    old, new = nn.Linear(3, 3), nn.Linear(3, 3)
    optimizer = MMSB(old.parameters())
    pairs = zip(old.parameters(), new.parameters(), strict=True)
    fsdp2_switch_optimizer_parameters(optimizer, {a.data_ptr: b for a, b in pairs})
    assert len(optimizer.state_dict()["state"]) == 2


def _fsdp1(x, y):
    from torch.distributed.fsdp import FullyShardedDataParallel

    model = FullyShardedDataParallel(nn.Linear(4, 2), device_id=torch.device("cpu"))
    with pytest.raises(ValueError, match="FSDP1"):
        fit(lambda x, y: F.mse_loss(model(x), y), model, (x, y), distributed=True)


@pytest.mark.full
def test_fsdp1_is_refused(tmp_path):
    on_two_ranks(_fsdp1, tmp_path)


def _interrupted_forward(x, y):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model, calls = network(8), iter(range(1000))
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))

    def interrupt(*_):
        if next(calls) == 3:
            raise KeyboardInterrupt

    model[3].register_forward_hook(interrupt)
    optimizer = MMSB(model.parameters(), distributed=True)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(lambda: F.mse_loss(model(x), y))
    with torch.no_grad():
        loss = F.mse_loss(model(x), y)
    dist.all_reduce(loss)
    assert loss.item() / 2 == pytest.approx(optimizer.result.loss, rel=1e-4)


@pytest.mark.full
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its fully_shard does not run on a CPU")
def test_fsdp_error_in_forward_leaves_accepted_point(tmp_path):
    """`reshard()` does nothing to a root that is still in its forward pass."""
    on_two_ranks(_interrupted_forward, tmp_path)


def keeps_unit_rows(layer):
    assert minimize(lambda: (layer.weight - 2).square().sum(), layer).converged
    return torch.allclose(layer.weight, torch.full((3, 3), 3**-0.5))


def test_a_constraint_survives_a_load_that_assigns():
    layer = constrain(nn.Linear(3, 3), "weight", geoopt.Sphere())
    layer.load_state_dict({k: v.clone() for k, v in layer.state_dict().items()}, assign=True)
    assert keeps_unit_rows(layer)


def test_a_manifold_that_no_module_knows_cannot_be_lost_silently():
    x = geoopt.ManifoldParameter(geoopt.Sphere().random(3))
    optimizer, before = MMSB([x]), x.detach().clone()
    del x.manifold
    with pytest.raises(ValueError, match="lost its manifold"):
        optimizer.step(x.sum)
    assert torch.equal(x, before)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.full
def test_accumulation_in_accelerate_is_refused(count):
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState, GradientState

    accelerator = Accelerator(gradient_accumulation_steps=count, cpu=True)
    model = nn.Linear(1, 1, bias=False)
    model, optimizer = accelerator.prepare(model, MMSB(model.parameters()))

    def train():
        for _ in range(4):
            with accelerator.accumulate(model):
                optimizer.step(lambda: (model(torch.ones(1)) - 3).square().sum())

    try:
        if count > 1:
            with pytest.raises(ValueError, match="4 batches are accumulated"):
                train()
        else:
            train()
            assert model.weight.item() == pytest.approx(3)
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
        GradientState._reset_state()


@pytest.mark.full
def test_accelerate_load_keeps_manifold(tmp_path):
    """accelerate makes `type(p)(values)`, which is a ManifoldParameter on Euclidean."""
    from accelerate import load_checkpoint_in_model

    layer = constrain(nn.Linear(3, 3), "weight", geoopt.Sphere())
    torch.save(layer.state_dict(), tmp_path / "m.bin")
    load_checkpoint_in_model(layer, str(tmp_path / "m.bin"), device_map={"": "cpu"})
    assert keeps_unit_rows(layer)


def test_script_module_spoils_no_other_fit():
    class Scripted(torch.jit.ScriptModule):
        def __init__(self):
            super().__init__()
            self.w = geoopt.ManifoldParameter(geoopt.Sphere().random(3))

    bystander, w, fault = Scripted(), torch.ones(3, requires_grad=True), None
    try:
        minimize(lambda: w.square().sum(), w)
    except AttributeError as error:
        fault = str(error)
    del bystander  # Or it would fail all later tests.
    gc.collect()
    assert fault is None


def test_tf32_holds_in_backward():
    w, seen = torch.ones(3, requires_grad=True), set()
    w.register_hook(lambda _: seen.add(torch.get_float32_matmul_precision()))
    torch.set_float32_matmul_precision("high")
    try:
        minimize(lambda: w.square().sum(), w)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"high"}


def _dtensor(x, y):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import Shard, distribute_tensor

    w = nn.Parameter(distribute_tensor(torch.ones(4, 3), init_device_mesh("cpu", (2,)), [Shard(0)]))
    assert minimize(lambda: (w - 2).square().sum(), w, distributed=True).converged


@pytest.mark.full
def test_dtensor_on_torch_2_6(tmp_path):
    """Its DTensor has no `select`, which indexing a stack of pairs needs."""
    on_two_ranks(_dtensor, tmp_path)


def _complex(x, y):
    w = torch.ones(4, dtype=torch.complex64, requires_grad=True)
    assert fit(lambda x: (x - w).abs().square().mean(), w, x, distributed=True).converged


@pytest.mark.full
def test_complex_broadcast_on_torch_2_6(tmp_path):
    on_two_ranks(_complex, tmp_path)


def test_a_copy_of_a_model_is_watched_too():
    layer = copy.deepcopy(constrain(nn.Linear(3, 3), "weight", geoopt.Sphere()))
    layer._parameters["weight"] = nn.Parameter(layer.weight.detach().clone())
    assert keeps_unit_rows(layer)


def test_a_subclass_with_its_own_arithmetic_is_refused():
    class Rotation(torch.Tensor):
        def __add__(self, other):
            raise AssertionError

    x = torch.ones(3).as_subclass(Rotation).requires_grad_()
    with pytest.raises(ValueError, match="arithmetic of its own"):
        minimize(x.sum, [x])
