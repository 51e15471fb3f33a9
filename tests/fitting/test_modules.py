"""Running statistics after a fit."""

import math

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import fit

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before convergence")


@pytest.mark.parametrize("rows", [500, 5000])
@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.full
def test_evaluation_mode_gives_the_reported_loss(rows, momentum):
    x = torch.randn(rows, 5) + 3
    y = (2 * x[:, :1]).sin() + 0.1 * torch.randn(rows, 1)
    norm = nn.BatchNorm1d(16, momentum=momentum)
    model = nn.Sequential(nn.Linear(5, 16), norm, nn.Tanh(), nn.Linear(16, 1))
    result = fit(lambda x, y: F.mse_loss(model(x), y), model.parameters(), (x, y), max_passes=10)
    assert (norm.momentum, norm.training) == (momentum, True)
    torch.testing.assert_close(norm.running_mean, model[0](x).mean(0), rtol=0, atol=1e-4)
    assert F.mse_loss(model.eval()(x), y).item() == pytest.approx(result.loss, rel=0.05)


def test_instance_norm_is_updated_and_a_frozen_norm_is_not():
    layers = nn.InstanceNorm1d(2, track_running_stats=True), nn.BatchNorm1d(2).eval()
    x, w = torch.randn(50, 2, 9) + 5, torch.zeros(1, requires_grad=True)
    fit(lambda x: (layers[1](layers[0](x)) - w - 1).square().mean(), [w], x)
    torch.testing.assert_close(layers[0].running_mean, x.mean((0, 2)))
    assert not layers[1].running_mean.any()


def test_a_row_of_nan_is_left_out_of_the_statistics():
    model, x = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 3)), torch.randn(9000, 2) + 5
    x[5] = math.nan
    with pytest.warns(UserWarning, match="Row 5 "):
        fit(lambda x: (model(x) - 1).square().mean(), model.parameters(), x)
    assert model[0].running_mean.tolist() == pytest.approx([5, 5], abs=0.1)


def test_a_faulty_loss_on_few_rows_does_not_move_the_statistics():
    norm, sizes = nn.BatchNorm1d(2), []

    def loss(x):
        sizes.append(len(x))
        if len(x) == 100:
            raise KeyboardInterrupt
        return norm(x).mean()

    with pytest.raises(KeyboardInterrupt):
        fit(loss, norm, torch.randn(100, 2))
    assert len(sizes) > 1
    assert not norm.running_mean.any()


@pytest.mark.parametrize("momentum", [0.1, None])
def test_a_scripted_batch_norm_ends_with_the_statistics_of_the_fit(momentum):
    layers = nn.Linear(3, 8), nn.BatchNorm1d(8, momentum=momentum), nn.Tanh(), nn.Linear(8, 1)
    model, x = torch.jit.script(nn.Sequential(*layers)), torch.randn(500, 3) * 5 + 3
    fit(lambda x: F.mse_loss(model(x), x[:, :1].sin()), model, x, max_passes=20, chunk_size=250)
    first, norm, *_ = model.children()
    torch.testing.assert_close(norm.running_mean, first(x).mean(0), rtol=0, atol=1e-2)


def test_a_lazy_batch_norm():
    model, x = nn.Sequential(nn.Linear(3, 3), nn.LazyBatchNorm1d(affine=False)), torch.randn(50, 3)
    fit(lambda x: F.mse_loss(model(x), x), model, x, max_passes=20)
    torch.testing.assert_close(model[1].running_mean, model[0](x).mean(0))
