import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributions import MultivariateNormal

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, Status

from ..support import Model, assert_identical, by_hand

FIXTURES = Path(__file__).parents[1] / "fixtures"
# The gradient norm to which the release of format 2 takes its learned checkpoints in one iteration.
NEXT_NORM = {MMSB: 0.015020313855, RiemannianCG: 0.029807642104, RiemannianLBFGS: 0.027263962317}


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def started(method, steps, dtype=torch.float64, **options):
    model = Model(dtype=dtype)
    optimizer = method(model.parameters(), max_iter=7, c1=np.float64(1e-3), **options)
    for _ in range(steps):
        optimizer.step(model.loss)
    return model, optimizer


def assert_same_future(first, second):
    for model, optimizer in (first, second):
        for _ in range(3):
            optimizer.step(model.loss)
    assert torch.equal(first[0].values(), second[0].values())
    assert first[1].result == second[1].result
    assert_identical(first[1].state_dict(), second[1].state_dict())


@pytest.fixture(params=[None, "auto", "learned"])
def preconditioner(request):
    return request.param


@pytest.mark.parametrize("steps", [0, 1, 2, 3, 60])
def test_a_resumed_run_is_the_uninterrupted_one(method, dtype, steps, preconditioner):
    model, optimizer = started(method, steps, dtype, preconditioner=preconditioner)
    weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    twin = Model(dtype=dtype)
    twin.load_state_dict(weights)
    resumed = method(twin.parameters())
    resumed.load_state_dict(state)
    assert resumed.result == optimizer.result
    assert_same_future((model, optimizer), (twin, resumed))


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_go_on_alike(method, clone, steps):
    original = started(method, steps)
    assert_same_future(original, clone(original))


def test_a_snapshot_is_not_changed_by_later_steps(method, preconditioner):
    model, optimizer = started(method, 3, preconditioner=preconditioner)
    snapshot = optimizer.state_dict()
    kept = copy.deepcopy(snapshot)
    optimizer.step(model.loss)
    optimizer.load_state_dict(snapshot)
    optimizer.step(model.loss)
    assert_identical(snapshot, kept)


def test_a_checkpoint_taken_inside_the_closure_opens(method):
    model, optimizer = started(method, 1)
    taken = []
    optimizer.step(lambda: taken.append(through_a_file(optimizer.state_dict())) or model.loss())
    optimizer.load_state_dict(taken[-1])
    assert optimizer.step(model.loss) > model.loss()


def newer(state):
    state["state"][0]["format_version"] = 7


def other_shape(state):
    state["state"][2]["gradient_change"] = state["state"][2]["gradient_change"].mT


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (newer, "format version 7.*Upgrade"),
        (other_shape, r"shape \(3, 2\) for parameter 2"),
        (lambda state: state["state"][0].pop("pairs"), "lacks pairs"),
        (lambda state: state["state"][1].pop("previous_step"), "lacks previous_step"),
        (lambda state: state["param_groups"][0].update(c2=7), "c2 must be"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_changes_nothing(method, damage, words):
    state = through_a_file(started(method, 2)[1].state_dict())
    damage(state)
    model, optimizer = started(method, 1)
    with pytest.raises(ValueError, match=words):
        optimizer.load_state_dict(state)
    assert_same_future((model, optimizer), started(method, 1))


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("writer", [MMSB, RiemannianCG, RiemannianLBFGS, torch.optim.LBFGS])
def test_another_methods_checkpoint_is_refused(method, writer, steps):
    if writer is method:
        pytest.skip("the same method")
    other = Model()
    source = writer([nn.Parameter(p.detach().contiguous()) for p in other.parameters()])
    for _ in range(steps):
        parameters = source.param_groups[0]["params"]
        source.step(lambda ps=parameters: (f := sum(p.cos().sum() for p in ps)).backward() or f)
    model, optimizer = started(method, 1)
    with pytest.raises(ValueError, match=method.__name__):
        optimizer.load_state_dict(source.state_dict())
    assert_same_future((model, optimizer), started(method, 1))


def assert_holds(new, old):
    """The new checkpoint has the options, the pairs and the numbers of the old one."""
    groups = [{key: group[key] for key in old["param_groups"][0]} for group in new["param_groups"]]
    assert groups == old["param_groups"]
    assert new["state"][0]["format_version"] == 6
    for index, entry in old["state"].items():
        loose = {"newest"} if old["state"][0]["format_version"] < 3 else set()
        for key in entry.keys() - {"format_version", "metric_numbers", "metric_tensors"} - loose:
            torch.testing.assert_close(new["state"][index][key], entry[key], rtol=0, atol=0)


def test_format_1_opens_whole(method):
    """The file is never rewritten: it stands for the checkpoints that users hold."""
    saved = torch.load(FIXTURES / "format_1.pt", weights_only=True)[method.__name__]
    model = Model()
    model.load_state_dict(saved["model"])
    model.inputs, model.targets = saved["data"]
    optimizer = method(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    assert_holds(optimizer.state_dict(), saved["optimizer"])
    optimizer.step(model.loss)
    assert optimizer.result.iterations == 14
    if method is RiemannianLBFGS:  # The file's release moved all pairs to each new point.
        nn.utils.vector_to_parameters(saved["after one more step"], model.parameters())
        assert optimizer.result.loss == pytest.approx(model.loss().item(), rel=0.1)
    else:
        torch.testing.assert_close(model.values(), saved["after one more step"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint(method, preconditioner, tmp_path):
    model, optimizer = started(method, 4, preconditioner=preconditioner)
    keys = ("model_state_dict", "optim_state_dict")
    dcp.save(dict(zip(keys, get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
    twin, resumed = started(method, 0, preconditioner=preconditioner)
    loaded = dict(zip(keys, get_state_dict(twin, resumed), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(twin, resumed, **loaded)
    assert_same_future((model, optimizer), (twin, resumed))


def network(method, preconditioner, width, frozen=None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 1))
    if frozen is not None:
        model[frozen].requires_grad_(False)
    x, y = torch.randn(50, 5) * torch.logspace(-1, 1, 5), torch.randn(50, 1)
    optimizer = method(model.parameters(), preconditioner=preconditioner)
    return model, optimizer, lambda: (model(x) - y).square().mean()


def assert_same_step(first, second):
    for _, optimizer, closure in (first, second):
        optimizer.step(closure)
    assert first[1].result == second[1].result


@pytest.mark.parametrize("option", ["full_state_dict", "flatten_optimizer_state_dict"])
@pytest.mark.parametrize("width", [4, 40])
def test_the_forms_of_a_distributed_state_dict(method, preconditioner, width, option):
    first, second = (network(method, preconditioner, width) for _ in range(2))
    first[1].step(first[2])
    values = (
        value for entry in first[1].state_dict()["state"].values() for value in entry.values()
    )
    assert all(isinstance(value, torch.Tensor | int | float) for value in values)
    options = StateDictOptions(**{option: True})
    weights, state = copy.deepcopy(get_state_dict(*first[:2], options=options))
    set_state_dict(*second[:2], model_state_dict=weights, optim_state_dict=state, options=options)
    assert_same_step(first, second)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("frozen", [0, 2])
@pytest.mark.parametrize("steps_after", [0, 1])
def test_the_run_survives_the_freezing_of_any_layer(preconditioner, frozen, steps_after, tmp_path):
    first = model, optimizer, closure = network(MMSB, preconditioner, 80)
    optimizer.step(closure)
    model[frozen].requires_grad_(False)
    for _ in range(steps_after):
        optimizer.step(closure)
    keys = ("model_state_dict", "optim_state_dict")
    dcp.save(dict(zip(keys, get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
    second = network(MMSB, preconditioner, 80, frozen)
    loaded = dict(zip(keys, get_state_dict(*second[:2]), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(*second[:2], **loaded)
    assert second[1].result == optimizer.result
    assert_same_step(first, second)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_2_opens_whole_as_a_file(method, tmp_path):
    saved = torch.load(FIXTURES / "format_2.pt", weights_only=False)[method.__name__, 45]
    state = {str(index): entry for index, entry in saved["checkpoint"]["state"].items()}
    dcp.save(saved["checkpoint"] | {"state": state}, checkpoint_id=tmp_path / "folder")
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file")
    loaded = torch.load(tmp_path / "file", weights_only=False)
    loaded["state"] = {int(index): entry for index, entry in loaded["state"].items()}
    optimizer = method(saved["x"])
    optimizer.load_state_dict(loaded)
    assert_identical(optimizer.state_dict(), saved["optimizer"].state_dict())


def test_a_search_that_max_eval_cuts_short_goes_on_as_it_was(method):
    whole, cut = Model(), Model()
    method(whole.parameters(), lr=1e-9, max_iter=1).step(whole.loss)
    optimizer = method(cut.parameters(), lr=1e-9, max_iter=1, max_eval=2)
    while not (optimizer.result and optimizer.result.iterations):
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        optimizer.step(cut.loss)
    assert optimizer.result.evaluations > 6
    assert torch.equal(whole.values(), cut.values())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_1(method, tmp_path):
    saved = torch.load(FIXTURES / "format_1.pt", weights_only=True)[method.__name__]["optimizer"]

    def keyed(checkpoint, kind):  # The folder's keys are strings.
        return checkpoint | {"state": {kind(i): e for i, e in checkpoint["state"].items()}}

    dcp.save(keyed(saved, str), checkpoint_id=tmp_path)
    optimizer = method(Model().parameters())
    loaded = keyed(optimizer.state_dict(), str)
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load(loaded, checkpoint_id=tmp_path, planner=planner)
    optimizer.load_state_dict(keyed(loaded, int))
    assert_holds(optimizer.state_dict(), saved)


@pytest.mark.parametrize("iterations", [10, 45], ids=["screening", "learned"])
def test_format_2_opens_whole(method, iterations):
    """A run with a learned preconditioner, as a checkpoint and as a pickle. Never rewritten."""
    saved = torch.load(FIXTURES / "format_2.pt", weights_only=False)[method.__name__, iterations]
    x, scales = saved["x"], saved["scales"]
    twin = copy.deepcopy(x)
    resumed = method(twin)
    resumed.load_state_dict(saved["checkpoint"])
    assert_holds(resumed.state_dict(), saved["checkpoint"])
    for point, optimizer in ((x, saved["optimizer"]), (twin, resumed)):
        optimizer.param_groups[0]["max_iter"] = 1 if iterations == 45 else 2
        loss = lambda p=point: (scales * p[0]).cosh().sum() + (p[1] - 1).pow(4).sum()  # noqa: E731
        optimizer.step(by_hand(loss, point))  # A measured Hessian would give other steps.
        if iterations == 45:  # Later steps depend on how the factors go on to learn.
            assert optimizer.result.grad_norm == pytest.approx(NEXT_NORM[method], rel=1e-9)
        else:
            torch.testing.assert_close([p.detach() for p in point], saved["after"])


def test_pickles_of_format_1_open_whole(method):
    """A constrained model with its optimizer, `Result` and gradient report. Never rewritten."""
    saved = torch.load(FIXTURES / "format_1_pickles.pt", weights_only=False)[method.__name__]
    model, optimizer, result = saved["model"], saved["optimizer"], saved["result"]
    assert type(optimizer) is method
    assert saved["report"].ok
    numbers = result.loss, result.grad_norm, result.evaluations, optimizer.result.loss
    assert numbers == saved["numbers"]
    assert (result.status, result.history["iteration"]) == (Status.BUDGET_USED, [0, 1, 2])

    twin = copy.deepcopy(model)
    resumed = method(twin.parameters())
    resumed.load_state_dict(saved["checkpoint"])
    inputs, targets = saved["data"]
    for m, o in ((model, optimizer), (twin, resumed)):
        o.param_groups[0]["max_iter"] = 1
        o.step(lambda m=m: -MultivariateNormal(m(inputs), m.covariance).log_prob(targets).mean())
        assert o.result.iterations == 5
        torch.testing.assert_close([p.detach() for p in m.parameters()], saved["after"])


def frozen_loss(point, scales):
    return (scales * point[0]).cosh().sum() + (point[1] - 1).pow(4).sum()


@pytest.mark.parametrize("kind", ["plain", "screening", "factors", "dense", "bounded", "searching"])
def test_format_3_opens_whole(method, kind):
    """A run as a checkpoint and as a pickle, with its next point. Never rewritten."""
    saved = torch.load(FIXTURES / "format_3.pt", weights_only=False)[method.__name__, kind]
    twin = copy.deepcopy(saved["x"])
    resumed = method(twin)
    resumed.load_state_dict(saved["checkpoint"])
    assert_holds(resumed.state_dict(), saved["checkpoint"])
    for point, optimizer in ((saved["x"], saved["optimizer"]), (twin, resumed)):
        assert optimizer.result == saved["result"]
        optimizer.param_groups[0].update(max_iter=1, max_eval=None)
        optimizer.step(lambda point=point: frozen_loss(point, saved["scales"]))
        if method is RiemannianCG and kind in ("dense", "bounded"):  # That release ignored β there.
            assert optimizer.result.loss < saved["result"].loss
        else:
            torch.testing.assert_close([p.detach() for p in point], saved["after"])


def test_a_result_of_format_3_keeps_its_multipliers():
    """That of the nearest point to (1, 1) with x₀ + x₁ = 1."""
    result = torch.load(FIXTURES / "format_3.pt", weights_only=False)["constrained"]
    assert result.converged
    assert result.violation < 1e-6
    assert abs(result.multipliers[0].item()) == pytest.approx(1)
