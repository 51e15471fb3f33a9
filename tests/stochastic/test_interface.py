import copy
import io
import pickle
from pathlib import Path

import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb import MMSB, RiemannianSOAP, constrain
from torch_mmsb.stochastic.averaging import POWER

from ..optim.test_torch_checks import common_optimizers
from ..support import assert_identical, randn
from .support import Network, give, train

ADAM = next(info for info in common_optimizers.optim_db if info.optim_cls is torch.optim.Adam)
OURS = {"lr", "betas", "weight_decay", "maximize"}
INPUTS = [case for case in ADAM.optim_inputs_func("cpu") if case.kwargs.keys() <= OURS]


@pytest.mark.parametrize(
    "case",
    common_optimizers.get_error_inputs_for_all_optims("cpu", torch.float32),
    ids=lambda case: case.optimizer_error_input.desc,
)
def test_torchs_errors(case):
    given = case.optimizer_error_input
    pattern = "lr must be" if "lr" in given.kwargs else case.error_regex
    params = [nn.Parameter(torch.ones(1))] if given.params is None else given.params
    with pytest.raises(case.error_type, match=pattern):
        RiemannianSOAP(copy.deepcopy(params), **given.kwargs)


@pytest.mark.parametrize("case", INPUTS, ids=lambda case: case.desc)
@pytest.mark.parametrize("schedulers", ADAM.scheduler_inputs)
def test_torchs_inputs_go_the_right_way_under_its_schedulers(case, schedulers):
    layer, inputs = nn.Linear(5, 10), torch.randn(5)
    optimizer = RiemannianSOAP(layer.parameters(), **case.kwargs)
    attached = [make(optimizer) for make in schedulers]

    def closure():
        optimizer.zero_grad()
        loss = layer(inputs).square().sum()
        loss.backward()
        return loss

    start = closure().item()
    for _ in range(20):
        loss = optimizer.step(closure).item()
        for scheduler in attached:
            plateau = isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            scheduler.step(*[loss] * plateau)
    assert loss > start if case.kwargs.get("maximize") else loss < start


@pytest.mark.parametrize("gradient", [None, torch.zeros_like])
def test_no_gradient_and_a_zero_one_move_nothing(gradient):
    shapes = [(2, 3), (), (0, 3), (1,), (2, 1, 3, 1)]
    parameters = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    before, optimizer = copy.deepcopy(parameters), RiemannianSOAP(parameters)
    for _ in range(5):
        give(optimizer, [gradient and gradient(parameter) for parameter in parameters])
    assert all(map(torch.equal, parameters, before))


def test_hooks_fire_once_and_see_plain_checkpoints():
    optimizer, calls = RiemannianSOAP([{"params": [nn.Parameter(torch.ones(2))], "name": "a"}]), []
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.step(lambda: 7) == 7
    assert (calls, optimizer.param_groups[0]["name"]) == ([1], "a")


@pytest.mark.parametrize(
    "option",
    [
        {"total_steps": 0},
        {"total_steps": 2.5},
        {"betas": (0.9, 1)},
        {"betas": 0.9},
        {"weight_decay": -1},
    ],
    ids=str,
)
def test_a_bad_option_is_named_and_adds_no_group(option):
    optimizer = RiemannianSOAP([nn.Parameter(torch.ones(1))])
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))], **option})
    assert len(optimizer.param_groups) == 1


def test_a_step_past_total_steps_warns_once_and_moves_nothing():
    model = Network()
    optimizer = RiemannianSOAP(model.layers[0].parameters(), total_steps=10)
    train(optimizer, model.loss, 5)
    optimizer.add_param_group({"params": model.layers[2:].parameters()})
    train(optimizer, model.loss, 5)
    end = model.values()
    with pytest.warns(UserWarning, match="total_steps=10") as caught:
        train(optimizer, model.loss, 3)
    optimizer.eval()
    assert len(caught) == 1
    assert torch.equal(model.values(), end)


@pytest.mark.parametrize("sparse", [False, True])
def test_eval_gives_the_weighted_average_of_the_points(sparse):
    x, points = randn(9, 2).requires_grad_(), []
    optimizer = RiemannianSOAP([x])
    for _ in range(37):
        gradient = randn(9, 2) * (torch.rand(9, 1) < 0.3)
        give(optimizer, [gradient.to_sparse(1) if sparse else gradient])
        points.append(x.detach().clone())
    optimizer.eval()
    weights = (torch.arange(38).double() / 37).pow(POWER).diff()
    torch.testing.assert_close(x.detach(), torch.tensordot(weights, torch.stack(points), 1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_train_undoes_eval_exactly(dtype):
    plain, evaluated = Network(dtype), Network(dtype)
    train(RiemannianSOAP(plain.parameters()), plain.loss, 30)
    optimizer = RiemannianSOAP(evaluated.parameters())
    for steps in (range(0), range(20), range(20, 30)):
        train(optimizer, evaluated.loss, steps)
        optimizer.eval(), optimizer.eval()
        assert evaluated.violation() < 8 * torch.finfo(dtype).eps
        assert not torch.equal(evaluated.values(), plain.values())
        with pytest.raises(RuntimeError, match=r"optimizer.train\(\)"):
            optimizer.step()
        optimizer.train(), optimizer.train()
    assert torch.equal(evaluated.values(), plain.values())


def through_a_file(model, optimizer):
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    model = Network(model.inputs.dtype)
    optimizer = RiemannianSOAP(model.parameters(), lr=0.1)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    return model, optimizer


@pytest.mark.parametrize(
    "resume",
    [through_a_file, lambda *run: copy.deepcopy(run), lambda *run: pickle.loads(pickle.dumps(run))],
    ids=["file", "copy", "pickle"],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("total_steps", "mode"), [(50, "train"), (None, "train"), (None, "eval")])
def test_a_resumed_run_is_the_uninterrupted_one(resume, dtype, total_steps, mode):
    model = Network(dtype)
    optimizer = RiemannianSOAP(model.parameters(), total_steps=total_steps)
    train(optimizer, model.loss, 17)
    getattr(optimizer, mode)()
    runs = (model, optimizer), resume(model, optimizer)
    for model, optimizer in runs:
        optimizer.train()
        train(optimizer, model.loss, range(17, 50))
        optimizer.eval()
    assert torch.equal(*(model.values() for model, _ in runs))
    assert_identical(*(optimizer.state_dict() for _, optimizer in runs))


def test_the_released_checkpoint_loads_whole_and_goes_on():
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / "format_4.pt", weights_only=True)
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    model.load_state_dict(saved["model"])
    model.inputs, model.targets = saved["data"]
    optimizer.load_state_dict(saved["optimizer"])
    assert_identical(optimizer.state_dict(), saved["optimizer"])
    optimizer.train()
    train(optimizer, model.loss, range(20, 23))
    torch.testing.assert_close(model.values(), saved["three steps later"])


@pytest.mark.parametrize("other", ["Adam", "MMSB", "shape"])
def test_another_checkpoint_is_refused_and_changes_nothing(other):
    model, layer = Network(), nn.Linear(7, 3).double()
    optimizer = RiemannianSOAP(model.layers[4].parameters())
    train(optimizer, model.loss, 3)
    before = copy.deepcopy(optimizer.state_dict())
    kind = {"Adam": torch.optim.Adam, "MMSB": MMSB, "shape": RiemannianSOAP}[other]
    with pytest.raises(ValueError, match=r"not saved by RiemannianSOAP|does not fit"):
        optimizer.load_state_dict(kind(layer.parameters()).state_dict())
    assert_identical(optimizer.state_dict(), before)


def test_the_model_may_be_converted_and_constrained_after_the_optimizer_is_made():
    layer, inputs = nn.Linear(4, 4), randn(20, 4)
    optimizer = RiemannianSOAP(layer.parameters())
    train(optimizer, lambda _: layer(inputs.float()).square().mean(), 3)
    constrain(layer.double(), "weight", geoopt.Sphere())
    train(optimizer, lambda _: layer(inputs).square().mean(), 3)
    torch.testing.assert_close(layer.weight.norm(dim=1), torch.ones(4).double())
    assert optimizer.state[layer.bias]["momentum"].dtype is torch.float64
    assert optimizer.state[layer.bias]["step"] == 6


def test_state_that_the_user_replaces_or_clears_is_heeded():
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    train(optimizer, model.loss, 5)
    for entry in optimizer.state.values():
        entry["momentum"] = torch.zeros_like(entry["momentum"])
    before = model.values()
    train(optimizer, lambda step: 0 * model.loss(step), 1)
    torch.testing.assert_close(model.values(), before)
    optimizer.state.clear()
    train(optimizer, model.loss, 1)
    assert {entry["step"] for entry in optimizer.state.values()} == {1}
