import io
import itertools
import subprocess
import sys

import pandas as pd
import pytest
import torch

from torch_mmsb import Status, minimize

from .support import Model, bowl, randn, with_backward


def test_runs_to_the_end_with_a_history(method, capsys):
    x = randn(8).requires_grad_()
    start = bowl(x).item()
    result = minimize(lambda: bowl(x), [x], method=method, tolerance_grad=1e-9)
    assert result.status is Status.CONVERGED
    assert (x - 1).abs().max() < 1e-9
    history = pd.DataFrame(result.history)
    assert list(history) == ["iteration", "loss", "grad_norm", "step_size", "evaluations"]
    assert history.iteration.tolist() == list(range(result.iterations + 1))
    assert history.loss.is_monotonic_decreasing
    assert history.loss.iloc[[0, -1]].tolist() == [start, result.loss]
    assert history.evaluations.iloc[[0, -1]].tolist() == [1, result.evaluations]
    assert capsys.readouterr() == ("", "")


def test_the_callback_sees_each_point_and_can_stop():
    x = randn(8).requires_grad_()
    points = [x.detach().clone()]

    def callback(result):
        assert result.loss == bowl(x).item()
        points.append(x.detach().clone())
        return result.iterations == 4

    result = minimize(lambda: bowl(x), x, callback=callback)
    assert (result.status, result.iterations) == (Status.BUDGET_USED, 4)
    lengths = torch.stack(points).diff(dim=0).norm(dim=1).tolist()
    assert result.history["step_size"] == pytest.approx([0, *lengths])


def test_warns_once_when_it_does_not_converge():
    model, x = Model(), randn(3).requires_grad_()
    with pytest.warns(UserWarning, match="max_iter") as caught:
        assert minimize(model.loss, model, max_iter=3).iterations == 3
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="line search failed") as caught:
        minimize(lambda: bowl(with_backward(x, torch.neg)), [x])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("place", "progress", "long_run", "shown"),
    [
        ("terminal", None, True, True),
        ("terminal", None, False, False),
        ("terminal", False, True, False),
        ("notebook", None, True, True),
        ("log", None, True, False),
        ("log", True, False, True),
    ],
)
def test_the_bar(monkeypatch, place, progress, long_run, shown):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    clock = itertools.count(step=10 * long_run)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    x = randn(8).requires_grad_()
    minimize(lambda: bowl(x), [x], progress=progress)
    assert ("loss=" in stream.getvalue()) == shown


def test_mistakes():
    x = randn(3).requires_grad_()
    with pytest.raises(TypeError, match="lambda"):
        minimize(bowl(x), [x])
    with pytest.raises(ValueError, match="method must be the class"):
        minimize(lambda: bowl(x), [x], method="lbfgs")
    with pytest.raises(ValueError, match="requires_grad"):
        minimize(lambda: bowl(x), [x.detach()])


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its vmap imports dynamo")
def test_a_fit_does_not_import_dynamo():
    code = """import sys, torch, torch_mmsb
x = torch.zeros(3, requires_grad=True)
torch_mmsb.minimize(lambda: (x - 1).square().sum(), [x])
torch_mmsb.MMSB([x]).step(lambda: x.square().sum())
print("torch._dynamo" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "False", done.stderr
