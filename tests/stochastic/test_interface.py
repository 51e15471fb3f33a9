import contextlib
import copy
import io
import math
import pickle
import sys

import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb import MMSB, RiemannianSOAP, constrain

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


def test_a_few_steps_past_total_steps_warn_once_and_do_no_harm():
    model = Network()
    optimizer = RiemannianSOAP(model.layers[0].parameters(), total_steps=100)
    train(optimizer, model.loss, 5)
    optimizer.add_param_group({"params": model.layers[2:].parameters()})
    train(optimizer, model.loss, 95)
    end = model.loss()
    with pytest.warns(UserWarning, match="total_steps=100") as caught:
        train(optimizer, model.loss, 3)
    assert len(caught) == 1
    assert model.loss() < 1.01 * end


@pytest.mark.filterwarnings("ignore:RiemannianSOAP has taken")
def test_many_steps_past_total_steps_go_on_learning_and_resume():
    model = Network()
    optimizer = RiemannianSOAP(model.parameters(), total_steps=5)
    train(optimizer, model.loss, 40)
    runs = (model, optimizer), through_a_file(model, optimizer)
    for model, optimizer in runs:
        train(optimizer, model.loss, range(40, 400))
    assert torch.equal(*(model.values() for model, _ in runs))
    assert model.loss() < 0.05 * Network().loss()


@pytest.mark.parametrize("count", [math.inf, -1])
def test_lightnings_counts_of_an_endless_run_mean_no_end(count):
    optimizer = RiemannianSOAP(Network().parameters(), total_steps=count)
    assert optimizer.param_groups[0]["total_steps"] is None


def test_eval_and_train_change_nothing():
    plain, evaluated = Network(), Network()
    train(RiemannianSOAP(plain.parameters()), plain.loss, 30)
    optimizer = RiemannianSOAP(evaluated.parameters())
    for steps, mode in ((range(20), optimizer.train), (range(20, 30), optimizer.eval)):
        mode()
        train(optimizer, evaluated.loss, steps)
        optimizer.eval()
    assert torch.equal(evaluated.values(), plain.values())


@pytest.mark.parametrize("total_steps", [40, None])
def test_step_sizes_are_the_moves_under_a_steady_gradient(total_steps):
    """Under a gradient that never changes, Adam moves each entry by its learning rate."""
    x, frozen, y = (nn.Parameter(torch.full((3,), size).double()) for size in (1.0, 1.0, 100.0))
    groups = [{"params": [x, frozen.requires_grad_(False)]}, {"params": [y], "lr": 0.5}]
    optimizer = RiemannianSOAP(groups, total_steps=total_steps)
    assert optimizer.step_sizes() == [0, 0, 0]
    for _ in range(25):  # The 26th step is one that does not change the step sizes.
        give(optimizer, [torch.ones_like(x), None, torch.ones_like(y)])
    rates, before = optimizer.step_sizes(), [p[0].item() for p in (x, frozen, y)]
    optimizer.step()
    moves = [start - p[0].item() for start, p in zip(before, (x, frozen, y), strict=True)]
    assert all(type(rate) is float for rate in rates)
    assert moves == pytest.approx(rates, rel=1e-4 if total_steps else 0.3)
    assert min(rates[0], rates[2]) > 0


def test_a_schedulers_decay_replaces_ours():
    runs = []
    for total_steps in (60, 10**9):
        model = Network()
        optimizer = RiemannianSOAP(model.parameters(), total_steps=total_steps)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 60)
        for step in range(60):
            train(optimizer, model.loss, range(step, step + 1))
            scheduler.step()
        runs.append(model.values())
    assert torch.equal(*runs)


@pytest.mark.parametrize("total_steps", [200, None])
@pytest.mark.parametrize("strategy", ["cos", "linear"])
def test_one_cycle_trains_and_its_last_checkpoint_loads(total_steps, strategy):
    model = Network()
    optimizer = RiemannianSOAP(model.parameters(), total_steps=total_steps)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 200, anneal_strategy=strategy)
    optimizer.register_step_post_hook(lambda *_: scheduler.step())
    optimizer._opt_called = True  # The scheduler cannot see a step that is still running.
    train(optimizer, model.loss, 200)
    assert model.loss() < 0.05 * Network().loss()
    assert min(through_a_file(model, optimizer)[1].step_sizes()) >= 0


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, 20),
        lambda optimizer: torch.optim.lr_scheduler.CyclicLR(optimizer, 1e-4, 1e-2),
    ],
    ids=["one cycle", "cyclic"],
)
def test_a_scheduler_with_a_rate_for_adam_gets_one_warning(schedule):
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    schedule(optimizer)
    with pytest.warns(UserWarning, match="a rate for Adam") as caught:
        train(optimizer, model.loss, 5)
    assert len(caught) == 1


def test_capture_in_a_cuda_graph_is_refused(monkeypatch):
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    model.loss().backward()
    for name in ("is_available", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    with pytest.raises(RuntimeError, match="CUDA graph"):
        optimizer.step()
    assert torch.equal(model.values(), Network().values())


def interrupted(call, line):
    """Raise KeyboardInterrupt at that executed line of the package, and return the lines seen."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        if not frame.f_globals["__name__"].startswith("torch_mmsb"):
            return None
        count += event == "line"
        if event == "line" and count == line:
            raise KeyboardInterrupt
        return trace

    with torch.enable_grad(), contextlib.suppress(KeyboardInterrupt):
        sys.settrace(trace)
        try:
            call()
        finally:
            sys.settrace(None)
    return count


@pytest.mark.parametrize("earlier_steps", [0, 3], ids=["first step", "after unfreezing"])
@pytest.mark.parametrize("tries", [20, pytest.param(300, marks=pytest.mark.full)])
def test_ctrl_c_at_any_line_loses_nothing(earlier_steps, tries):
    def prepare():
        model = Network()
        optimizer = RiemannianSOAP(model.parameters())
        model.layers[2].requires_grad_(False)
        train(optimizer, model.loss, earlier_steps)
        model.requires_grad_().loss().backward()
        return model, optimizer

    lines = interrupted(prepare()[1].step, -1)
    for line in range(1, lines, lines // tries):
        model, optimizer = prepare()
        interrupted(optimizer.step, line)
        assert model.violation() < 1e-12, line
        before = copy.deepcopy(list(model.parameters()))
        train(optimizer, model.loss, 4)
        for old, new in zip(before, model.parameters(), strict=True):
            assert 1e-5 < (new - old).abs().max() < 0.1, line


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
@pytest.mark.parametrize("total_steps", [50, None])
def test_a_resumed_run_is_the_uninterrupted_one(resume, dtype, total_steps):
    model = Network(dtype)
    optimizer = RiemannianSOAP(model.parameters(), total_steps=total_steps)
    train(optimizer, model.loss, 28)
    runs = (model, optimizer), resume(model, optimizer)
    for model, optimizer in runs:
        train(optimizer, model.loss, range(28, 50))
    assert torch.equal(*(model.values() for model, _ in runs))
    assert_identical(*(optimizer.state_dict() for _, optimizer in runs))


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
    optimizer = RiemannianSOAP(model.parameters(), total_steps=20)
    train(optimizer, model.loss, 5)
    for entry in optimizer.state.values():
        entry["momentum"] = torch.zeros_like(entry["momentum"])
    before = model.values()
    train(optimizer, lambda step: 0 * model.loss(step), 1)
    torch.testing.assert_close(model.values(), before)
    optimizer.state.clear()
    train(optimizer, model.loss, 1)
    assert {entry["step"] for entry in optimizer.state.values()} == {1}
