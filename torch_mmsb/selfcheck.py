"""Solves small problems with known answers on one device: `python -m torch_mmsb.selfcheck cuda`."""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from . import MMSB, RiemannianSOAP, argmin, fit, inverse_hessian, minimize, minimize_batch
from . import manifolds as ours
from .arrays.decompositions import eigh, qr, svd
from .manifolds.placement import nearest_point

TOLERANCE = 1e-2  # All is in float32, which every device has.
REAL, COMPLEX = torch.float32, torch.complex64
# Each manifold with a shape, a dtype, and a multiple of the identity near which it has points.
MANIFOLDS: dict[str, tuple[geoopt.Manifold, tuple[int, int], torch.dtype, complex]] = {
    "Sphere": (geoopt.Sphere(), (50, 8), REAL, 0),
    "Stiefel": (geoopt.Stiefel(), (40, 5), REAL, 0),
    "a large rotation": (ours.SpecialOrthogonal(), (100, 100), REAL, 0),
    "Unitary": (ours.Unitary(), (4, 4), COMPLEX, 0),
    "Grassmann": (ours.Grassmann(), (8, 3), REAL, 0),
    "GeneralizedStiefel": (ours.GeneralizedStiefel(torch.eye(8) + 0.1), (8, 3), REAL, 0),
    "FixedRank": (ours.FixedRank(2), (8, 6), REAL, 0),
    "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite(), (4, 4), REAL, 1),
    "HermitianPositiveDefinite": (ours.HermitianPositiveDefinite(), (4, 4), COMPLEX, 1),
    "BirkhoffPolytope": (geoopt.BirkhoffPolytope(), (4, 4), REAL, 1),
    "Simplex": (ours.Simplex(), (5, 4), REAL, 0),
    "Box": (ours.Box(-0.1, 0.1), (5, 4), REAL, 0),
    "PoincareBall": (geoopt.PoincareBall(), (5, 4), REAL, 0),
    "Lorentz": (geoopt.Lorentz(), (5, 4), REAL, 0),
    "UpperHalf": (geoopt.UpperHalf(), (3, 3), COMPLEX, 1j),
    "BoundedDomain": (geoopt.BoundedDomain(), (3, 3), COMPLEX, 0),
}


def _error(found: Tensor, right: Tensor) -> float:
    return float((found.detach().cpu() - right).norm() / right.norm())


def _decompositions(device: str) -> float:
    a = torch.randn(3, 20, 20)
    a = a + a.mT
    (values, axes), (left, sizes, right) = eigh(a.to(device)), svd(a.to(device))
    rebuilt = axes * values[:, None] @ axes.mT, left * sizes[:, None] @ right
    return _error(torch.stack([*rebuilt, torch.matmul(*qr(a.to(device)))]), a.expand(3, -1, -1, -1))


def _descend(loss: Callable[[], Tensor], parameters: list[Tensor], steps: int = 300) -> None:
    optimizer = RiemannianSOAP(parameters, total_steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        torch.autograd.backward(loss())
        optimizer.step()


def _nearest(name: str, solve: Callable[..., object], device: str) -> float:
    """Three points, which share a stack, each return to their target from a tenth away."""
    manifold, shape, dtype, centre = MANIFOLDS[name]
    values = 0.1 * torch.randn(3, *shape, dtype=dtype) + centre * torch.eye(*shape)
    right = nearest_point(values, manifold, name)[0]
    start = right + 0.1 * right.abs().mean() * torch.randn_like(right)
    start = nearest_point(start, manifold, name)[0].to(device)
    points = [geoopt.ManifoldParameter(own.clone(), manifold=manifold) for own in start]

    def seen(x: Tensor) -> Tensor:
        return x @ x.mT if name == "Grassmann" else x

    target = seen(right).to(device)
    solve(lambda: (seen(torch.stack(list(points))) - target).abs().square().sum(), points)
    return _error(seen(torch.stack(list(points))), seen(right))


def _regression(device: str, size: int = 80) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The features, the targets, weights of zero, and the answer on the CPU."""
    a, right = torch.randn(4096, size), torch.randn(size)
    w = torch.zeros(size, device=device, requires_grad=True)
    return a.to(device), (a @ right).to(device), w, right


def _raw_units(preconditioner: str, device: str) -> float:
    a, y, w, right = _regression(device)
    units = torch.logspace(-2, 2, 80).to(device)
    if preconditioner == "hessian" and not (w.is_cpu or w.is_cuda):
        preconditioner = "auto"  # Other devices may lack float64, and measure nothing.
    minimize(lambda: (a @ (units * w) - y).square().mean(), [w], preconditioner=preconditioner)
    return _error(units * w, right)


def _fit(device: str) -> float:
    a, y, w, right = _regression(device)
    fit(lambda a, y: (a @ w - y).square().mean(), [w], (a, y))
    return _error(w, right)


def _averaging(device: str) -> float:
    a, y, w, right = _regression(device, 10)
    optimizer = MMSB([w], averaging=True)
    for rows in torch.arange(4096, device=device).split(32):
        optimizer.step(partial(lambda rows: (a[rows] @ w - y[rows]).square().mean(), rows))
    return _error(w, right)


def _convolution(device: str) -> float:
    """With TF32 left on, the line search would fail."""
    x, right = torch.randn(32, 8, 40), torch.randn(16, 8, 3)
    y, x = conv1d(x, right).to(device), x.to(device)
    w = torch.zeros(16, 8, 3, device=device, requires_grad=True)
    result = minimize(lambda: (conv1d(x, w) - y).square().mean(), [w])
    return _error(w, right) + (not result.converged)


def _batch(device: str) -> float:
    sphere = geoopt.Sphere()
    right, start = sphere.projx(torch.randn(2, 20, 5))
    x, target = geoopt.ManifoldParameter(start.to(device), manifold=sphere), right.to(device)
    minimize_batch(lambda: -(x * target).sum(1), [x])
    return _error(x, right)


def _second_order(device: str) -> float:
    t = torch.ones(3, device=device, requires_grad=True)
    x, _ = argmin(lambda x: (x - 2 * t).square().sum(), torch.zeros(3, device=device))
    (gradient,) = torch.autograd.grad(x.sum(), t)
    identity, definite = torch.eye(3, device=device), geoopt.SymmetricPositiveDefinite()
    c = geoopt.ManifoldParameter(identity.clone(), manifold=definite)
    variances = inverse_hessian(lambda: (c - identity).square().sum() / 4, [c]).diagonal()[::4]
    return _error(torch.cat([gradient, variances]), torch.full((6,), 2.0))


CHECKS: dict[str, Callable[[str], float]] = {
    "eigh, svd and qr": _decompositions,
    **{f"minimize on {name}": partial(_nearest, name, minimize) for name in MANIFOLDS},
    **{f"RiemannianSOAP on {name}": partial(_nearest, name, _descend) for name in MANIFOLDS},
    "a learned preconditioner": partial(_raw_units, "learned"),
    "a measured Hessian": partial(_raw_units, "hessian"),
    "a convolution": _convolution,
    "averaging": _averaging,
    "fit": _fit,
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
