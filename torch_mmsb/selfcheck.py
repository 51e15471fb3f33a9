"""Solves small problems with known answers on one device: `python -m torch_mmsb.selfcheck cuda`."""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial

import geoopt
import torch
from torch import Tensor

from . import RiemannianSOAP, argmin, fit, inverse_hessian, minimize, minimize_batch

TOLERANCE = 1e-2  # All is in float32, which every device has.


def _point(manifold: geoopt.Manifold, values: Tensor, device: str) -> Tensor:
    point: Tensor = geoopt.ManifoldParameter(manifold.projx(values).to(device), manifold=manifold)
    return point


def _error(found: Tensor, right: Tensor) -> float:
    return float((found.detach().cpu() - right).norm() / right.norm())


def _nearest(manifold: geoopt.Manifold, shape: tuple[int, ...], device: str) -> float:
    right = manifold.projx(torch.randn(shape))
    x, target = _point(manifold, right + 0.01 * torch.randn(shape), device), right.to(device)
    minimize(lambda: (x - target).square().sum(), [x])
    return _error(x, right)


def _regression(device: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The features, the targets, weights of zero, and the answer on the CPU."""
    a, right = torch.randn(4096, 80), torch.randn(80)
    w = torch.zeros(80, device=device, requires_grad=True)
    return a.to(device), (a @ right).to(device), w, right


def _learned(device: str) -> float:
    a, y, w, right = _regression(device)
    units = torch.logspace(-2, 2, 80).to(device)
    minimize(lambda: (a @ (units * w) - y).square().mean(), [w], preconditioner="learned")
    return _error(units * w, right)


def _fit(device: str) -> float:
    a, y, w, right = _regression(device)
    fit(lambda a, y: (a @ w - y).square().mean(), [w], (a, y))
    return _error(w, right)


def _loop(device: str) -> float:
    a, y, w, right = _regression(device)
    optimizer = RiemannianSOAP([w], total_steps=640)
    for rows, targets in 10 * list(zip(a.split(64), y.split(64), strict=True)):
        optimizer.zero_grad()
        torch.autograd.backward((rows @ w - targets).square().mean())
        optimizer.step()
    return _error(w, right)


def _batch(device: str) -> float:
    right = geoopt.Sphere().projx(torch.randn(20, 5))
    x, target = _point(geoopt.Sphere(), torch.randn(20, 5), device), right.to(device)
    minimize_batch(lambda: -(x * target).sum(1), [x])
    return _error(x, right)


def _second_order(device: str) -> float:
    t = torch.ones(3, device=device, requires_grad=True)
    x, _ = argmin(lambda x: (x - 2 * t).square().sum(), torch.zeros(3, device=device))
    (gradient,) = torch.autograd.grad(x.sum(), t)
    variances = inverse_hessian(lambda: (t - 1).square().sum() / 4, [t]).diagonal()
    return _error(torch.cat([gradient, variances]), torch.full((6,), 2.0))


CHECKS: dict[str, Callable[[str], float]] = {
    "unit rows": partial(_nearest, geoopt.Sphere(), (50, 8)),
    "frames": partial(_nearest, geoopt.Stiefel(), (40, 5)),
    "a large rotation": partial(_nearest, geoopt.Stiefel(), (100, 100)),
    "a learned preconditioner": _learned,
    "fit": _fit,
    "RiemannianSOAP": _loop,
    "minimize_batch": _batch,
    "argmin and inverse_hessian": _second_order,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help='such as "cuda", "mps" or "cpu"')
    device, failures = parser.parse_args().device, 0
    torch.manual_seed(0)
    warnings.simplefilter("ignore")  # The answers are what counts.
    for name, check in CHECKS.items():
        try:
            error = check(device)
            outcome = "ok" if error < TOLERANCE else f"FAILED, with a relative error of {error:.1e}"
        except Exception as fault:
            outcome = f"FAILED with {fault!r:.300}"
        failures += outcome != "ok"
        print(f"{name}: {outcome}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
