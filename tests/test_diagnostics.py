import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb import check_gradient, constrain, minimize

from .support import Model, with_backward


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU, nn.GELU])
def test_right_networks_pass(seed, activation, dtype):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(20, 30), activation(), nn.LayerNorm(30), nn.Linear(30, 5))
    constrain(model.to(dtype), "0.weight", geoopt.Stiefel())
    inputs, labels = torch.randn(200, 20, dtype=dtype), torch.randint(5, (200,))
    report = check_gradient(lambda: nn.functional.cross_entropy(model(inputs), labels), model)
    assert report.ok, report.verdict


def test_a_right_gradient_passes_at_the_minimum_and_under_a_large_constant(dtype):
    model = Model(dtype=dtype)
    assert check_gradient(lambda: model.loss() + 1e5, model)
    minimize(model.loss, model)
    assert check_gradient(model.loss, model)


def test_a_confident_float32_classifier_passes():
    model = nn.Sequential(nn.Linear(64, 30), nn.Tanh(), nn.LayerNorm(30), nn.Linear(30, 5))
    inputs, labels = torch.randn(200, 64), torch.randint(5, (200,))

    def loss():
        return nn.functional.cross_entropy(model(inputs), labels)

    assert minimize(loss, model, tolerance_grad=1e-6).loss < 1e-5
    assert check_gradient(loss, model)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_unit_of_the_loss_hides_nothing(scale, dtype):
    model = Model(dtype=dtype)
    assert check_gradient(lambda: scale * model.loss(), model)
    assert not check_gradient(lambda: scale * with_backward(model.loss(), lambda g: 2 * g), model)


@pytest.mark.parametrize(
    "extra",
    [
        lambda rows: (rows.detach() ** 3).sum(),
        lambda rows: (rows.detach() * rows.roll(1)).sum(),
        lambda rows: with_backward(rows, lambda g: 1.2 * g).sum(),
        lambda rows: with_backward(rows, torch.neg).sum(),
    ],
)
def test_a_wrong_gradient_is_caught_and_its_parameter_named(extra, dtype):
    model = Model(dtype=dtype)
    report = check_gradient(lambda: model.loss() + extra(model.rows), model)
    assert not report.ok
    assert "'rows' with shape (2, 3) has a wrong gradient" in report.verdict
    assert str(report) == report.verdict


def test_a_parameter_that_is_detached_altogether(dtype):
    model = Model(dtype=dtype)
    assert "'frame'" in check_gradient(lambda: model.loss().detach(), model).verdict


def test_random_and_undefined_losses():
    model = Model()
    assert "random" in check_gradient(lambda: model.loss(torch.randperm(40)[:30]), model).verdict
    assert "NaN" in check_gradient(lambda: model.loss() * torch.nan, model).verdict
    assert "NaN" in check_gradient(lambda: model.bias.abs().sqrt().sum(), model).verdict


def test_everything_is_left_as_it_was():
    model = Model()
    model.rows.data *= 3
    gradient = model.bias.grad = torch.ones(3, dtype=torch.float64)
    values, random_state = model.values(), torch.get_rng_state()
    assert check_gradient(model.loss, model.parameters()).ok
    assert torch.equal(model.values(), values)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert model.bias.grad is gradient
    assert model.frame.grad is None


@pytest.mark.parametrize("learnable", [False, True])
def test_points_at_the_margin_of_a_ball(learnable, dtype):
    ball = geoopt.PoincareBall(learnable=learnable).to(dtype)
    layer = constrain(nn.Embedding(20, 5).to(dtype), "weight", ball)
    assert check_gradient(lambda: ball.dist0(layer.weight).square().mean(), layer)
    assert not check_gradient(lambda: ball.dist0(layer.weight.detach()).square().mean(), layer)


def test_nothing_measured_is_no_pass():
    x = torch.zeros(3, requires_grad=True)
    report = check_gradient(lambda: (x**1.5 + 5 * x.detach()).sum(), [x])
    assert not report.ok
    assert "could not be checked" in report.verdict
