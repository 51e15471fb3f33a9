"""Running statistics describe the model that a step leaves, and no trial point."""

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import MMSB, minimize

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before")


def problem(**options):
    x = torch.randn(200, 5) * 3 + 2
    model = nn.Sequential(nn.Linear(5, 1), nn.BatchNorm1d(1, **options))
    return model, x, x[:, :1] + 0.1 * torch.randn(200, 1)


def assert_exact(model, x):
    inputs = model[0](x).detach()
    torch.testing.assert_close(model[1].running_mean, inputs.mean(0), rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(model[1].running_var, inputs.var(0), rtol=1e-3, atol=0)


@pytest.mark.parametrize("momentum", [0.1, 0.01, None])
@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"max_eval": 4}])
def test_minimize_leaves_the_statistics_of_its_result(momentum, options):
    model, x, y = problem(momentum=momentum)
    result = minimize(lambda: F.mse_loss(model(x), y), model.parameters(), **options)
    assert_exact(model, x)
    assert F.mse_loss(model.eval()(x), y).item() == pytest.approx(result.loss, rel=0.05)


@pytest.mark.parametrize("form", ["number", "script", "compile", "constrained"])
def test_other_closures(form):
    model, x, y = problem()
    forms = {
        "script": torch.jit.script,
        "compile": lambda m: torch.compile(m.forward, backend="eager"),
    }
    called = forms.get(form, lambda m: m)(model)

    def closure():
        loss = F.mse_loss(called(x), y)
        loss.backward()
        return loss.item()

    constraint = {"equalities": lambda: model[0].weight.sum() - 1} if form == "constrained" else {}
    minimize(closure, model.parameters(), **constraint)
    assert_exact(model, x)


def test_a_step_on_one_loss_is_exact_too():
    model, x, y = problem()
    optimizer = MMSB(model.parameters(), max_iter=2)
    for _ in range(3):
        optimizer.step(lambda: F.mse_loss(model(x), y))
        assert_exact(model, x)


def test_an_averaged_step_updates_them_once():
    model, x, y = problem()
    MMSB(model.parameters(), averaging=True).step(lambda: F.mse_loss(model(x), y))
    assert model[1].num_batches_tracked == 1
    torch.testing.assert_close(model[1].running_var, 0.9 + 0.1 * model[0](x).detach().var(0))


def test_a_layer_in_evaluation_mode_is_left_alone():
    model, x, y = problem()
    minimize(lambda: F.mse_loss(model(x), y), model.eval())
    assert (model[1].running_mean.item(), model[1].running_var.item()) == (0, 1)
