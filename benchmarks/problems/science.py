"""Small fits in raw units, as scientists write them."""

from collections.abc import Callable
from typing import NamedTuple

import geoopt
import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_mmsb.manifolds import GeneralizedStiefel, SpecialOrthogonal

F64 = torch.float64


class Job(NamedTuple):
    loss: Callable[[], Tensor]
    params: list[Tensor]
    least: float  # The least loss, by an independent method.
    levenberg_marquardt: Callable | None = None  # SciPy's, on the same residuals in NumPy.
    exact: Callable[[], float] | None = None  # The loss at the present parameters, in float64.


def leaf(values, dtype):
    return torch.tensor(np.array(values), dtype=dtype, requires_grad=True)


def on(manifold, values, dtype):
    return geoopt.ManifoldParameter(torch.tensor(np.array(values), dtype=dtype), manifold=manifold)


def squares(loss, params, residuals, start) -> Job:
    def by_scipy():
        return scipy.optimize.least_squares(residuals, start, method="lm", x_scale="jac")

    return Job(loss, params, 2 * by_scipy().cost, by_scipy)


def calibration(dtype=F64, seed=0, views=15):
    """Zhang's camera calibration, from a 9 × 6 board in mm, with 0.2 pixels of noise."""
    rng = np.random.default_rng(seed)
    board = np.array([[25.0 * i - 100, 25.0 * j - 62.5, 0] for i in range(9) for j in range(6)])
    turns = Rotation.from_rotvec(0.35 * rng.normal(size=(views, 3)))
    shifts = rng.normal(size=(views, 3)) * [70, 50, 60] + [0, 0, 550]

    def project(k, d, r, t, board, stack):
        p = board @ r.swapaxes(1, 2) + t[:, None]
        x, y = p[..., 0] / p[..., 2], p[..., 1] / p[..., 2]
        q = x * x + y * y
        radial = 1 + q * (d[0] + q * (d[1] + q * d[4]))
        u = x * radial + 2 * d[2] * x * y + d[3] * (q + 2 * x * x)
        v = y * radial + d[2] * (q + 2 * y * y) + 2 * d[3] * x * y
        return stack([k[0] * u + k[2], k[1] * v + k[3]], -1)

    truth = [1400, 1390, 950, 550], [-0.25, 0.1, 1e-3, -5e-4, 0], turns.as_matrix(), shifts
    seen = project(*truth, board, np.stack) + 0.2 * rng.normal(size=(views, 54, 2))
    r0 = Rotation.from_rotvec(0.05 * rng.normal(size=(views, 3))) * turns
    k0, t0 = [1300.0, 1300, 960, 540], shifts + 10 * rng.normal(size=(views, 3))
    params = [leaf(k0, dtype), leaf(np.zeros(5), dtype)]
    params += [on(SpecialOrthogonal(), r0.as_matrix(), dtype), leaf(t0, dtype)]
    b, s = torch.tensor(board, dtype=dtype), torch.tensor(seen, dtype=dtype)

    def residuals(x):
        poses = x[9:].reshape(2, views, 3)
        r = Rotation.from_rotvec(poses[0]).as_matrix()
        return (project(x[:4], x[4:9], r, poses[1], board, np.stack) - seen).ravel() / 0.2

    return squares(
        lambda: ((project(*params, b, torch.stack) - s) / 0.2).square().sum(),
        params,
        residuals,
        np.r_[k0, np.zeros(5), r0.as_rotvec().ravel(), t0.ravel()],
    )


def beam_modes(dtype=F64, seed=0, elements=50, modes=4):
    """The lowest vibration modes of a steel cantilever, by Hermite elements in SI units."""
    h = 2 / elements
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * scale
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * scale
    stiffness, mass = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        stiffness[i : i + 4, i : i + 4] += 1.09e5 / h**3 * k
        mass[i : i + 4, i : i + 4] += 19.6 * h / 420 * m
    stiffness, mass = stiffness[2:, 2:], mass[2:, 2:]
    a, manifold = (
        torch.tensor(stiffness, dtype=dtype),
        GeneralizedStiefel(torch.tensor(mass, dtype=dtype)),
    )
    torch.manual_seed(seed)
    x = geoopt.ManifoldParameter(manifold.random(len(a), modes, dtype=dtype), manifold=manifold)
    # The inverse problem has the lowest modes as its largest, which eigh finds to full accuracy.
    least = (1 / scipy.linalg.eigh(mass, stiffness, eigvals_only=True)[-modes:]).sum()
    return Job(lambda: (x * (a @ x)).sum(), [x], least)


def spectral_line(dtype=F64, seed=0, unit=1.0, centre=656.28, width=0.05):
    """A Gaussian line on a flat background. A `unit` of 1 gives nm, and 1e-9 metres."""

    def model(p, x, exp):
        return p[0] * exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]

    x = (centre + width * np.linspace(-6, 6, 200)) * unit
    y = model([800, centre * unit, width * unit, 100], x, np.exp)
    y = y + 10 * np.random.default_rng(seed).normal(size=200)
    start = np.array([700, (centre - 0.6 * width) * unit, 1.4 * width * unit, 90])
    p, tx, ty = leaf(start, dtype), torch.tensor(x, dtype=dtype), torch.tensor(y, dtype=dtype)
    return squares(
        lambda: (model(p, tx, torch.exp) - ty).square().sum(),
        [p],
        lambda p: model(p, x, np.exp) - y,
        start,
    )
