"""Every manifold through every call, on the device that `--device` names, against the CPU."""

import copy
import sys

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mmsb import MMSB, RiemannianSOAP, check_gradient, inverse_hessian, minimize, selfcheck
from torch_mmsb.manifolds import Box

from .device import AWAY, Device, Remote, aten, send
from .manifolds.cases import CASES, random_parameter
from .stochastic.support import train
from .support import DOORS, through


@pytest.mark.parametrize("door", [*DOORS, "RiemannianSOAP"])
@pytest.mark.parametrize("name", CASES)
def test_the_device_reaches_the_loss_of_the_cpu(name, door, device):
    start, losses = random_parameter(name, torch.float32), []
    target = start.manifold.projx(start.detach() + 0.02 * torch.randn_like(start))
    for place in ("cpu", device):
        manifold = copy.deepcopy(start.manifold).to(place)
        x = geoopt.ManifoldParameter(start.detach().to(place, copy=True), manifold=manifold)

        def loss(x, goal=target.to(place)):  # noqa: B008
            seen = (x @ x.mH, goal @ goal.mH) if "Grassmann" in name else (x, goal)
            return torch.sub(*seen).abs().square().sum()

        first = loss(x).item()
        if door in DOORS:
            assert through(door, loss, x, MMSB).converged
        else:
            train(RiemannianSOAP([x], total_steps=100), lambda _, x=x: loss(x), 100)
        losses.append(loss(x).item() / first)
    assert max(losses) < 0.02


@pytest.mark.full
@pytest.mark.parametrize("check", selfcheck.CHECKS)
def test_selfcheck(check, device):
    assert selfcheck.CHECKS[check](device) < selfcheck.TOLERANCE


def test_selfcheck_fails_on_a_wrong_eigh(monkeypatch, capsys):
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: (a[..., 0], torch.full_like(a, torch.nan)))
    monkeypatch.setattr(selfcheck, "CHECKS", dict([next(iter(selfcheck.CHECKS.items()))]))
    monkeypatch.setattr(sys, "argv", ["selfcheck", "cpu"])
    assert selfcheck.main() == 1
    assert "FAILED" in capsys.readouterr().out


class TF32Convolutions(TorchDispatchMode):
    """From Ampere on, cuDNN keeps 10 bits of each factor, unless torch's switch says otherwise."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        count = {aten.convolution.default: 2, aten.convolution_backward.default: 3}.get(func, 0)
        if count and torch.backends.cudnn.allow_tf32:
            bits = (t.contiguous().view(torch.int32) for t in args[:count])
            args = (*(((b + 0x1000) & ~0x1FFF).view(torch.float32) for b in bits), *args[count:])
        return func(*args, **(kwargs or {}))


def test_a_convolution_is_exact_under_the_default_of_tf32():
    x, w = torch.randn(32, 8, 40), torch.zeros(2, 8, 3, requires_grad=True)
    y = F.conv1d(x, torch.randn(2, 8, 3)) + 0.1 * torch.randn(32, 2, 38)

    def loss():
        return (F.conv1d(x, w) - y).square().sum() / 2

    with TF32Convolutions():
        assert check_gradient(loss, [w])
        assert minimize(loss, [w]).converged
        variances = inverse_hessian(loss, [w]).diagonal()
    assert torch.backends.cudnn.allow_tf32
    design = x.unfold(2, 3, 1).transpose(1, 2).reshape(-1, 24)
    torch.testing.assert_close(variances, (design.T @ design).inverse().diagonal().repeat(2))


def test_sums_in_any_order_are_not_taken_for_dropout():
    source, target = torch.randint(80, (2, 8000))
    features, weights = torch.randn(80, 6), torch.randn(8000, 1) / 10
    w = torch.randn(6, 2, requires_grad=True)

    def predict():
        order = torch.randperm(8000)
        messages = (features @ w)[source[order]] * weights[order]
        return torch.zeros(80, 2).index_add(0, target[order], messages)

    y = predict().detach() + 1e-3 * torch.randn(80, 2)
    assert "random" not in str(check_gradient(lambda: (predict() - y).square().mean(), [w]))
    assert "random" in str(check_gradient(lambda: F.dropout(predict() - y).square().mean(), [w]))


class Mps(Device):
    """A device that lacks these operations."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        lacking = aten._linalg_eigh, aten._linalg_svd, aten.linalg_qr, aten.linalg_matrix_exp
        if func.overloadpacket in lacking and isinstance(args[0], Remote):
            raise NotImplementedError(f"{func} is not currently implemented for the MPS device")
        return super().__torch_dispatch__(func, types, args, kwargs)


def test_standard_errors_of_a_covariance_without_eigh():
    start = geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.SymmetricPositiveDefinite())
    with Mps():
        x, target = send(start), torch.eye(3).to(AWAY)
        variances = inverse_hessian(lambda: (x - target).square().sum(), [x]).diagonal().cpu()
    torch.testing.assert_close(variances.view(3, 3), 0.25 + 0.25 * torch.eye(3))


def test_the_bounds_of_a_box_need_no_float64_on_the_device():
    assert Box(0, 1).to("meta").low.is_cpu
