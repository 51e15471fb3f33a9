import io
import math
import random
import sys
from dataclasses import replace

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.distributions import Exponential
from torch.utils.data import Dataset, IterableDataset

from torch_mmsb import Status, constrain, fit, minimize

from ..support import Model, randn

short = pytest.mark.filterwarnings("ignore:Stopped before convergence")


class Regression:
    """Least squares on features of unlike scale, sorted by the target."""

    def __init__(self, rows=20_000):
        torch.manual_seed(0)
        x = randn(rows, 6) * torch.logspace(-1, 1, 6)
        y, order = (x.sum(1) + randn(rows)).sort()
        self.data = x[order], y
        self.w = torch.zeros(6, dtype=torch.float64, requires_grad=True)
        self.sizes = []

    def loss(self, x, y):
        self.sizes.append(len(x))
        return (x @ self.w - y).square().mean()

    def fit(self, data=None, **options):
        return fit(self.loss, [self.w], self.data if data is None else data, **options)


class Pairs(Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index], self.y[index]


def test_it_ends_at_the_answer_for_all_the_data(method):
    task = Regression()
    result = task.fit(method=method, max_passes=200, chunk_size=3000)
    assert result.status is Status.CONVERGED
    torch.testing.assert_close(task.w, torch.linalg.lstsq(*task.data).solution, rtol=0, atol=1e-4)
    sizes = result.history["batch_size"]
    assert sizes == sorted(sizes)
    assert sizes[0] < 5000 < sizes[-1] == 20_000
    assert max(task.sizes) <= 3000


def test_principal_components_by_maximizing():
    data = randn(30_000, 8) * torch.linspace(3, 1, 8)
    layer = constrain(nn.Linear(8, 2, bias=False).double(), "weight", geoopt.Stiefel())
    result = fit(lambda x: layer(x).square().sum(1).mean(), layer, data, maximize=True)
    assert result.loss == pytest.approx(
        torch.linalg.eigvalsh(data.T.cov(correction=0))[-2:].sum().item(), rel=1e-3
    )
    assert result.converged


@pytest.mark.parametrize("passes", [2, 2.5, 4, 7.5])
def test_a_short_fit_keeps_its_budget_and_reports_all_the_data(passes):
    task = Regression(50_000)
    with pytest.warns(UserWarning, match="Raise max_passes"):
        result = task.fit(max_passes=passes)
    assert sum(task.sizes) <= passes * 50_000
    loss = task.loss(*task.data)
    assert result.loss == pytest.approx(loss.item())
    assert result.grad_norm == pytest.approx(torch.autograd.grad(loss, task.w)[0].norm().item())
    assert result.loss < (1.05 if passes > 3 else 0.1 * task.data[1].square().mean())


@short
def test_on_small_data_it_is_minimize(method):
    model, reference = Model(), Model()
    data = model.inputs, model.targets
    result = fit(lambda x, y: (model(x) - y).square().mean(), model, data, method=method)
    calls = result.evaluations - 2  # Two measure the memory.
    whole = minimize(reference.loss, reference, method=method, max_eval=calls)
    assert result == replace(whole, evaluations=result.evaluations)
    assert torch.equal(model.values(), reference.values())


@short
def test_the_seed_decides_and_global_random_state_is_left_alone():
    def run(seed):
        task = Regression(6000)
        random.seed(seed)
        states = torch.get_rng_state(), random.getstate()
        loss = lambda x, y: task.loss(F.dropout(x, 0.1), y)  # noqa: E731
        result = fit(loss, [task.w], Pairs(*task.data), max_passes=6, seed=seed)
        assert torch.equal(states[0], torch.get_rng_state())
        assert states[1] == random.getstate()
        assert "dropout" in result.message
        return task.w.tolist()

    assert run(1) == run(1) != run(2)


@short
@pytest.mark.parametrize("layer", [nn.Dropout(0.2), nn.BatchNorm1d(8)], ids=["dropout", "norm"])
@pytest.mark.full
def test_training_mode_on_data_sorted_by_class(layer):
    labels = torch.arange(3).repeat_interleave(4000)
    x = torch.randn(12_000, 3) + 4 * F.one_hot(labels)
    model = nn.Sequential(nn.Linear(3, 8), layer, nn.Tanh(), nn.Linear(8, 3))
    result = fit(lambda x, y: F.cross_entropy(model(x), y), model, (x, labels), max_passes=60)
    assert result.status is not Status.LINE_SEARCH_FAILED
    assert result.loss < 0.03  # A fit of a separable sample would leave far more.
    assert (model.eval()(x).argmax(1) == labels).float().mean() > 0.99


@short
@pytest.mark.parametrize("passes", [3, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_second_call_does_not_spoil_a_fit(passes, seed):
    task = Regression()
    first = task.fit(max_passes=25)
    assert task.fit(max_passes=passes, seed=seed).loss <= first.loss * (1 + 1e-12)


@pytest.mark.parametrize("fatal_call", [3, 8, 9, 20, 50, *range(66, 170, 8)])
def test_ctrl_c_leaves_a_point_that_the_callback_has_seen_or_a_better_one(fatal_call):
    task = Regression()
    points = [task.w.tolist()]

    def loss(x, y):
        if len(task.sizes) == fatal_call:
            raise KeyboardInterrupt
        return task.loss(x, y)

    with pytest.raises(KeyboardInterrupt):
        fit(
            loss,
            [task.w],
            task.data,
            callback=lambda _: points.append(task.w.tolist()),
            tolerance_grad=0,
        )
    last = (task.data[0] @ torch.tensor(points[-1]).double() - task.data[1]).square().mean()
    assert task.loss(*task.data) < 1.05 * last


def test_the_callback_and_max_iter_stop_it():
    task = Regression()
    result = task.fit(callback=lambda result: result.iterations == 6)
    assert result.iterations == 6
    assert result.loss == pytest.approx(task.loss(*task.data).item())
    with pytest.warns(UserWarning, match="Stopped before"):
        assert Regression().fit(max_iter=3).iterations == 3


@short
def test_the_bar_counts_passes(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    Regression().fit(max_passes=5, progress=True)
    assert "/5.00" in stream.getvalue()
    assert "pass" in stream.getvalue()


@pytest.mark.parametrize("row", [0, 12_345, 19_999])
def test_a_row_of_nan_is_named_and_the_fit_is_kept(row):
    task = Regression()
    task.data[0][row, 2] = math.nan
    with pytest.warns(UserWarning, match=f"Row {row} of the data"):
        result = task.fit()
    assert result.status is Status.NON_FINITE
    clean = (tensor[torch.arange(20_000) != row] for tensor in task.data)
    assert task.loss(*clean).item() < 0.25 * task.data[1].square().mean()  # That at the start.


def test_no_row_is_blamed_for_a_bad_start():
    scale = torch.zeros(1, requires_grad=True)
    with pytest.warns(UserWarning, match="Check the data and the start"):
        assert "Row" not in fit(lambda x: (x / scale).mean(), [scale], torch.rand(5000)).message


def test_the_chunk_size_changes_neither_the_batches_nor_their_gradients():
    """A run amplifies rounding, so only its first steps and its answer are compared."""
    tasks = Regression(), Regression()
    first, second = (
        task.fit(chunk_size=size, batch_size=500).history
        for task, size in zip(tasks, (None, 300), strict=True)
    )
    for column in ("loss", "grad_norm"):
        assert first[column][:4] == pytest.approx(second[column][:4], rel=1e-6)
    torch.testing.assert_close(tasks[0].w, tasks[1].w, rtol=0, atol=1e-4)


def test_a_fit_under_autocast_ends_at_the_limit_of_its_precision():
    x, model = torch.randn(6000, 5), nn.Linear(5, 1)
    y = x.sum(1, keepdim=True) + torch.randn(6000, 1)
    with torch.autocast("cpu"):
        result = fit(lambda x, y: F.mse_loss(model(x), y), model, (x, y))
    assert result.status is Status.PRECISION_LIMIT
    assert (model.weight - 1).abs().max() < 0.06


def test_the_graph_behind_other_tensors_is_left_alone():
    upstream, w = torch.ones(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    target = upstream.exp()
    fit(lambda x: (w * x - target).square().mean(), [w], torch.ones(20), chunk_size=5)
    assert w.item() == pytest.approx(math.e)
    assert upstream.grad is None


def test_a_row_of_nan_does_not_spoil_batch_norm():
    model, x = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3)), torch.randn(9000, 2)
    x[5] = math.nan
    with pytest.warns(UserWarning, match="Row 5 "):
        fit(lambda x: (model(x) - 1).square().mean(), model, x)
    assert model.eval()(x[6:]).isfinite().all()


def test_a_list_of_tensors_that_are_rows():
    rows, mean = randn(100, 3), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    fit(lambda x: (x - mean).square().mean(), [mean], list(rows))
    torch.testing.assert_close(mean, rows.mean(0))


def test_a_row_that_makes_the_loss_raise_is_named():
    data, rate = torch.rand(9000) + 0.1, torch.ones(1, requires_grad=True)
    data[4321] = -1
    with pytest.raises(ValueError, match=r"Row 4321 of the data.*support"):
        fit(
            lambda x: -Exponential(rate, validate_args=True).log_prob(x).mean(),
            [rate],
            data,
        )


def test_a_step_that_only_another_batch_finds_undefined_is_undone():
    data, edge = (
        torch.rand(20_000, dtype=torch.float64),
        torch.tensor(3.0).double().requires_grad_(),
    )
    data[777] = 1.5
    result = fit(lambda x: (4 * edge - (edge - x).log()).mean(), [edge], data, max_passes=400)
    assert result.converged
    assert 1.5 < edge < 1.501


class Stream(IterableDataset):
    def __iter__(self):
        return iter([])


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        ((randn(0, 6), randn(0)), {}, ValueError, "empty"),
        ([], {}, ValueError, "empty"),
        ((randn(5, 6), randn(4)), {}, ValueError, r"equal lengths.*\[5, 4\]"),
        ((randn(5, 6), "y"), {}, TypeError, "holds a str"),
        (iter([1]), {}, TypeError, "need a length"),
        (Stream(), {}, TypeError, "need a length"),
        (None, {"collate_fn": 3}, TypeError, "collate_fn must be"),
        (None, {"chunk_size": 0}, ValueError, "chunk_size must be"),
        (None, {"batch_size": 0.5}, ValueError, "batch_size must be"),
        (None, {"max_passes": -1}, ValueError, "max_passes must be"),
        (None, {"max_pass": 3}, TypeError, "Did you mean 'max_passes'"),
    ],
)
def test_bad_input_moves_nothing(data, options, error, words):
    task = Regression(10)
    with pytest.raises(error, match=words):
        task.fit(data, **options)
    assert not task.w.any()


def test_a_loss_for_each_row_is_refused():
    task = Regression(10)
    with pytest.raises(ValueError, match=r"shape \(10,\).*mean\(\)"):
        fit(lambda x, y: x @ task.w - y, [task.w], task.data)


def test_the_path_that_release_0_2_documented_still_imports():
    from torch_mmsb.fit import fit as by_its_module

    assert by_its_module is fit is sys.modules["torch_mmsb"].fit
