"""Checkpoints that released versions have saved."""

import copy
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

from torch_mmsb import RiemannianSOAP

from .support import Network, train

FIXTURES = Path(__file__).parents[1] / "fixtures"


def loaded(saved, order):
    model = Network()
    model.inputs, model.targets = saved["data"]
    if order == "pickled":
        model.layers, optimizer = saved["pickled"]
        return model, optimizer
    optimizer = RiemannianSOAP(model.parameters())
    for name in order.split(", "):
        {"model": model, "optimizer": optimizer}[name].load_state_dict(saved[name])
    return model, optimizer


@pytest.mark.parametrize("order", ["model, optimizer", "optimizer, model", "pickled"])
@pytest.mark.parametrize("mode", ["train", "eval", "decaying"])
def test_format_4_opens_with_its_average_and_goes_on(mode, order):
    saved = torch.load(FIXTURES / "format_4_modes.pt", weights_only=False)[mode]
    model, optimizer = loaded(saved, order)
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))  # Saving it again is safe.
    for number, entry in optimizer.state_dict()["state"].items():
        old = saved["optimizer"]["state"][number]
        for name in entry.keys() & old.keys():
            assert torch.equal(torch.as_tensor(entry[name]), torch.as_tensor(old[name]))
        assert {"momentum", "root_variance", "step", "step_size_0"} <= entry.keys()
    for call in (optimizer.eval, optimizer.train, optimizer.eval):
        call()
        torch.testing.assert_close(model.values(), saved["average"])
    average = model.loss()
    train(optimizer, model.loss, range(20, 50))
    assert model.loss() < 0.7 * average
    assert model.violation() < 1e-12


def test_the_first_step_after_format_4_starts_from_its_average():
    saved = torch.load(FIXTURES / "format_4_modes.pt", weights_only=False)["train"]
    model, optimizer = loaded(saved, "model, optimizer")
    optimizer.param_groups[0]["lr"] = 0
    assert (model.values() - saved["average"]).abs().max() > 1e-3
    train(optimizer, model.loss, 1)
    torch.testing.assert_close(model.values(), saved["average"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_4_opens_once_it_is_converted(tmp_path):
    saved = torch.load(FIXTURES / "format_4_modes.pt", weights_only=False)["train"]
    model, optimizer = loaded(saved, "model")
    names = [name for name, _ in model.named_parameters()]
    old = {
        "state": {names[number]: entry for number, entry in saved["optimizer"]["state"].items()},
        "param_groups": [group | {"params": names} for group in saved["optimizer"]["param_groups"]],
    }
    dcp.save({"optimizer": old}, checkpoint_id=tmp_path / "folder")
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file.pt")
    set_optimizer_state_dict(model, optimizer, torch.load(tmp_path / "file.pt")["optimizer"])
    optimizer.eval()
    torch.testing.assert_close(model.values(), saved["average"])


def test_format_4_goes_on_no_worse_than_its_own_version_did():
    saved = torch.load(FIXTURES / "format_4.pt", weights_only=True)
    (model, optimizer), later = loaded(saved, "model, optimizer"), loaded(saved, "model")[0]
    torch.nn.utils.vector_to_parameters(saved["three steps later"], later.parameters())
    train(optimizer, model.loss, range(20, 30))
    assert model.loss() < later.loss()


@pytest.mark.parametrize("order", ["model, optimizer", "optimizer, model", "pickled"])
@pytest.mark.parametrize("mode", ["averaging", "decaying"])
def test_format_5_goes_on_as_its_own_version_did(mode, order):
    saved = torch.load(FIXTURES / "format_5.pt", weights_only=False)[mode]
    model, optimizer = loaded(saved, order)
    assert optimizer.step_sizes() == pytest.approx(saved["step sizes"])
    train(optimizer, model.loss, range(20, 23))
    torch.testing.assert_close(model.values(), saved["three steps later"])


@pytest.mark.parametrize("is_pickled", [False, True])
def test_a_long_basis_of_format_5_is_turned_back(is_pickled, monkeypatch):
    path = FIXTURES / "format_5_wide.pt"
    with monkeypatch.context() as patch:  # This reads the state as it was saved.
        patch.setattr(RiemannianSOAP, "__setstate__", torch.optim.Optimizer.__setstate__)
        saved = torch.load(path, weights_only=False)
        checkpoint = torch.optim.Optimizer.state_dict(saved["optimizer"])
    if is_pickled:
        saved = torch.load(path, weights_only=False)
    x, target, old = saved["x"], saved["target"], checkpoint["state"][0]
    optimizer = saved["optimizer"] if is_pickled else RiemannianSOAP([x])
    if not is_pickled:
        optimizer.load_state_dict(checkpoint)
    entry, left, right = optimizer.state[x], old["left_basis_0"], old["right_basis_0"]
    assert "right_basis_0" not in entry
    torch.testing.assert_close(entry["momentum"], left @ old["momentum"] @ right.T)
    variance = left**2 @ old["root_variance"] ** 2 @ right.T**2
    torch.testing.assert_close(entry["root_variance"] ** 2, variance)
    train(optimizer, lambda _: (x - target).square().sum(), 45)
    assert (x - target).norm() < 1.1 * saved["last distance"]


def test_format_7_goes_on_as_its_own_version_did():
    saved = torch.load(FIXTURES / "format_7.pt", weights_only=False)
    x, target = saved["x"], saved["target"]
    train(saved["optimizer"], lambda _: (x - target).square().sum(), 1)
    torch.testing.assert_close(x.detach(), saved["after"], rtol=0, atol=1e-4)
