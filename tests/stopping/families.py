"""Families of problems with known optima, and changes to them that keep their least loss.

Every local minimum of these problems is global, so a success at a higher loss is a false one.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import geoopt
import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F  # noqa: N812

from torch_mmsb import MMSB, fit, minimize, minimize_batch
from torch_mmsb.manifolds import Box

from ..support import randn


@dataclass
class Variant:
    """A draw of the changes. Each is made in about a third of the draws."""

    offset: float = 0.0  # Of the targets.
    units: float = 0.0  # The parameters' units spread over so many powers of ten either way.
    factor: float = 1.0
    constant: float = 0.0
    start: str = "near"  # Or "far", or "symmetric".
    size: int = 5
    dtype: torch.dtype = torch.float64
    door: str = "minimize"

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        single = rng.random() < 0.3
        digits = 3 if single else 9

        def sometimes(value, otherwise):
            return float(value) if rng.random() < 0.35 else otherwise

        return cls(
            offset=sometimes(10 ** rng.uniform(digits / 2, digits), 0.0),
            units=sometimes(rng.uniform(1, 6), 0.0),
            factor=sometimes(10 ** rng.uniform(-9, 9), 1.0),
            constant=sometimes(rng.choice([-1, 1]) * 10 ** rng.uniform(0, digits / 1.5), 0.0),
            start=str(rng.choice(["near", "far", "symmetric"])),
            size=int(rng.choice([3, 6, 12, 80], p=[0.3, 0.3, 0.2, 0.2])),
            dtype=torch.float32 if single else torch.float64,
            door=str(rng.choice(["minimize", "step", "batch", "fit"], p=[0.5, 0.2, 0.2, 0.1])),
        )

    def rounded(self, data):
        """The data in float64, as the dtype of the run holds them."""
        return data.to(self.dtype).double()

    def plain_start(self, *shape, far=1e3):
        if self.start == "symmetric":
            return torch.zeros(shape, dtype=torch.float64)
        return randn(*shape) * (far if self.start == "far" else 1.0)


@dataclass
class Problem:
    loss: Callable  # Of the parameters, in their dtype. It changes by about 1 over their range.
    start: list
    least: float
    manifolds: dict = field(default_factory=dict)  # By the index of the parameter.
    has_offset: bool = False
    rounding: float = 0.0  # What the loss may lose when large terms cancel in it.


def _design(size, correlation=0.0):
    rows = 60 + 3 * size
    return torch.cat([randn(rows, size - 1) + correlation * randn(rows, 1), randn(rows, 1) ** 0], 1)


def regression(v, noise=0.1, correlation=0.0):
    a = v.rounded(_design(v.size, correlation))
    y = v.rounded(a @ randn(v.size) + noise * randn(len(a)) + v.offset)
    least = (a @ torch.linalg.lstsq(a, y - v.offset).solution - (y - v.offset)).square().mean()

    def loss(w):
        return (a.to(w) @ w - y.to(w)).square().mean()

    return Problem(loss, [v.plain_start(v.size)], least.item(), has_offset=True)


def exact_regression(v):
    return regression(v, noise=0.0)


def correlated_regression(v):
    return regression(v, correlation=10.0)


def _raw_regression(v, a, y, start):
    """The least loss comes from an orthogonal basis of the same columns."""
    a, y = v.rounded(a), v.rounded(y)
    q = torch.linalg.qr(a / a.norm(dim=0)).Q
    least, unit = (y - q @ (q.T @ y)).square().mean(), y.square().mean().item()

    def loss(w):
        return (a.to(w) @ w - y.to(w)).square().mean() / unit

    # The rounding of the best weights to the dtype leaves this much.
    best = torch.linalg.solve(q.T @ (a / a.norm(dim=0)), q.T @ y)
    rounding = torch.finfo(v.dtype).eps ** 2 * best.square().sum().item() / len(a) / unit
    return Problem(loss, [start], least.item() / unit, rounding=rounding)


def uncentred_regression(v):
    a = _design(v.size)
    y = a @ randn(v.size) + 0.1 * randn(len(a))
    a[:, :-1] += 1e3 if v.dtype is torch.float32 else 1e6
    return _raw_regression(v, a, y, v.plain_start(v.size, far=10))


def polynomial_in_a_year(v):
    year, terms = torch.linspace(1950, 2020, 80).double(), 3 if v.dtype is torch.float32 else 5
    y, a = ((year - 1985) / 20).sin() + 0.1 * randn(80), year[:, None] ** torch.arange(terms)
    return _raw_regression(v, a, y, v.plain_start(terms, far=10) / a[0])


def faint_line(v):
    """An emission line with an amplitude of 1e-15, beside a centre of 6563."""
    wave = v.rounded(torch.linspace(6530, 6600, 80))

    def line(p, exp=torch.exp, x=wave):
        return p[0] * exp(-(((x - p[1]) / p[2]) ** 2) / 2)

    flux, start = v.rounded(line([3e-15, 6563, 6]) + 1e-16 * randn(80)), [2e-15, 6560, 4]

    def gaps(p):
        return line(p, np.exp, wave.numpy()) - 1e15 * flux.numpy()

    found = scipy.optimize.least_squares(gaps, [2, *start[1:]], ftol=1e-15, xtol=1e-15, gtol=1e-15)

    def loss(p):
        return (1e15 * (line(p, x=wave.to(p)) - flux.to(p))).square().mean()

    start = torch.tensor(start, dtype=torch.float64)
    return Problem(loss, [start], found.cost / 40, rounding=(3e3 * torch.finfo(v.dtype).eps) ** 2)


def logistic(v):
    a = v.rounded(_design(v.size))
    y, w = torch.bernoulli((a @ randn(v.size) / v.size**0.5).sigmoid()), 0 * randn(v.size)

    def loss(w):
        return F.binary_cross_entropy_with_logits(a.to(w) @ w, y.to(w)) + 1e-3 * w.square().sum()

    for _ in range(12):
        p = (a @ w).sigmoid()
        hessian = a.T * p * (1 - p) @ a / len(a) + 2e-3 * torch.eye(v.size)
        w = w - torch.linalg.solve(hessian, a.T @ (p - y) / len(a) + 2e-3 * w)
    return Problem(loss, [v.plain_start(v.size)], loss(w).item())


def nonnegative_regression(v):
    a = v.rounded(_design(v.size))
    y = v.rounded(a @ randn(v.size) + 0.1 * randn(len(a)))
    least = scipy.optimize.nnls(a, y)[1] ** 2 / len(a)

    def loss(w):
        return (a.to(w) @ w - y.to(w)).square().mean()

    return Problem(loss, [v.plain_start(v.size).abs()], least, {0: Box(0)})


def factorization(v):
    """Equal columns stay equal, and so lead to the best matrix of rank one: a saddle."""
    y = v.rounded(randn(v.size + 1, 3) @ randn(3, 6) / 2)
    start = [randn(v.size + 1, 2), randn(6, 2)]
    if v.start == "symmetric":
        start = [factor[:, :1].repeat(1, 2) for factor in start]
    least = torch.linalg.svdvals(y)[2:].square().sum() / y.numel()

    def loss(left, right):
        return (left @ right.T - y.to(left)).square().mean()

    return Problem(loss, [f * (30 if v.start == "far" else 1) for f in start], least.item())


def principal_components(v):
    """The symmetric start lies in the first block, and the best subspace does not."""
    blocks = [b @ b.T / v.size for b in (randn(v.size, v.size) for _ in range(2))]
    matrix = v.rounded(torch.block_diag(*(b / torch.linalg.matrix_norm(b, 2) for b in blocks)))
    start = torch.eye(2 * v.size, 2).double() if v.start == "symmetric" else randn(2 * v.size, 2)
    least = -torch.linalg.eigvalsh(matrix)[-2:].sum().item()

    def loss(x):
        return -(x * (matrix.to(x) @ x)).sum()

    return Problem(loss, [torch.linalg.qr(start).Q.contiguous()], least, {0: geoopt.Stiefel()})


def alignment(v):
    """A frame and a shift that carry one cloud of points onto another."""
    x = v.rounded(randn(40, 2))
    y = v.rounded(x @ randn(2, v.size) + 0.1 * randn(40, v.size) + v.offset)
    p, q = x - x.mean(0), (y - v.offset) - (y - v.offset).mean(0)
    least = (p.square().sum() + q.square().sum() - 2 * torch.linalg.svdvals(p.T @ q).sum()) / 40
    start = [torch.linalg.qr(randn(v.size, 2)).Q.contiguous(), v.plain_start(v.size)]

    def loss(frame, shift):
        return (x.to(frame) @ frame.T + shift - y.to(frame)).square().sum() / 40

    return Problem(loss, start, least.item(), {0: geoopt.Stiefel()}, has_offset=True)


def gaussian(v):
    size = min(v.size, 8)
    y = v.rounded(randn(100, size) @ (torch.eye(size) + 0.3 * randn(size, size)) + v.offset)
    least = (size + torch.cov((y - v.offset).T, correction=0).logdet()) / 2
    start = [torch.eye(size).double(), v.offset + v.plain_start(size, far=10)]

    def loss(covariance, mean):
        factor = torch.linalg.cholesky(covariance)
        white = torch.linalg.solve_triangular(factor, (y.to(mean) - mean).T, upper=False)
        return white.square().sum() / 200 + factor.diagonal().log().sum()

    return Problem(loss, start, least.item(), {0: geoopt.SymmetricPositiveDefinite()}, True)


FAMILIES = [
    regression,
    exact_regression,
    correlated_regression,
    logistic,
    nonnegative_regression,
    factorization,
    principal_components,
    alignment,
    gaussian,
    uncentred_regression,
    polynomial_in_a_year,
    faint_line,
]


class Outcome(NamedTuple):
    result: object
    excess: float  # Of the loss over the least one, in multiples of what rounding may leave.
    variant: Variant


def solve_variant(family, seed):
    v = Variant.draw([seed, FAMILIES.index(family)])
    torch.manual_seed(seed)
    problem = family(v)
    units = [
        v.rounded(10 ** (v.units * (2 * torch.rand(x.shape).double() - 1)))
        if isinstance(problem.manifolds.get(index, Box(0)), Box)
        else torch.ones(())
        for index, x in enumerate(problem.start)
    ]

    def plain_loss(*point):
        return problem.loss(*(x * unit.to(x) for x, unit in zip(point, units, strict=True)))

    start = [(x / unit).to(v.dtype) for x, unit in zip(problem.start, units, strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A failure is allowed, and counted.
        result, point = _solve(
            v.door, lambda *x: v.factor * (plain_loss(*x) + v.constant), start, problem.manifolds
        )
    eps = torch.finfo(v.dtype).eps
    size = abs(problem.least) + abs(v.constant)
    allowed = 1e-7 * min(abs(problem.least), 1) + 1e3 * eps * size + 1e-12 + problem.rounding
    allowed += v.size * (100 * eps * (1 + v.offset * problem.has_offset)) ** 2
    allowed += 10 * eps * v.offset * problem.has_offset  # The rounding of the loss itself.
    excess = plain_loss(*(x.detach().double() for x in point)).item() - problem.least
    return Outcome(result, excess / allowed, v)


def _solve(door, loss, start, manifolds):
    if door == "batch":
        start = [torch.stack([x, x]) for x in start]
    point = [
        geoopt.ManifoldParameter(x, manifolds[index]) if index in manifolds else x.requires_grad_()
        for index, x in enumerate(start)
    ]
    if door == "batch":
        losses = lambda: torch.stack([loss(*own) for own in zip(*point, strict=True)])  # noqa: E731
        return minimize_batch(losses, point, max_eval=1000)[1], [x[1] for x in point]
    if door == "fit":
        return fit(lambda _: loss(*point), point, torch.zeros(3), max_passes=1000), point
    if door == "minimize":
        return minimize(lambda: loss(*point), point, max_eval=1000), point
    optimizer = MMSB(point, max_iter=100)
    for _ in range(8):
        optimizer.step(lambda: loss(*point))
    return optimizer.result, point
