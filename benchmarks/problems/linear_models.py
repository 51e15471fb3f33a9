"""Generalized linear models on features in raw units, with their least losses."""

import torch
import torch.nn.functional as F  # noqa: N812

from .science import Job

ROWS = 200
# The excess of log-likelihood up to which a fit is right. In float32, rounding the best weights of
# a quadratic in the year already costs up to 0.003. In float64, the loss of a quartic has rounding
# errors of 1e-5.
RIGHT = {torch.float64: 1e-4, torch.float32: 1e-2}
# For each family: targets for a linear predictor, and each row's negative log-likelihood.
FAMILIES = [
    (lambda z: z + torch.randn_like(z), lambda z, y: (z - y).square() / 2),
    (lambda z: z.sigmoid().bernoulli(), lambda z, y: F.softplus(z) - y * z),
    (lambda z: torch.poisson(z.exp()), lambda z, y: z.exp() - y * z),
    (lambda z: z.exp() * torch.empty_like(z).exponential_(), lambda z, y: y * (-z).exp() + z),
]


def linear_model(seed: int) -> Job:
    """The family, the dtype and the kind of design take turns, with a period of 24 seeds.

    The features are uncentred and in mixed units, or the powers of a calendar year, or centred with
    units from 1e-15 up. Offsets reach 1000 deviations in float32, and a million in float64.
    """
    torch.manual_seed(seed)
    (draw, likelihood), kind = FAMILIES[seed % 4], seed // 4 % 3
    dtype, digits = ((torch.float64, 6), (torch.float32, 3))[seed // 12 % 2]
    columns = int(torch.randint(2, 9, ()))
    x, shares = torch.randn(ROWS, columns).double(), torch.rand(2, columns).double()
    if kind == 0:
        x = (x + 10 ** (digits * shares[0])) * 10 ** (6 * shares[1] - 3)
    elif kind == 1:
        year = 1950 + 70 * torch.rand(ROWS, 1).double()
        x = year ** torch.arange(1, 2 + min(columns, digits // 2))
    else:
        x = x * 10 ** (-15 * shares[0])
    x = torch.cat([torch.ones(ROWS, 1), x], 1).to(dtype)
    basis = torch.linalg.qr(x.double() / x.double().norm(dim=0)).Q * ROWS**0.5
    y = draw(basis @ torch.randn(x.shape[1]).double() / x.shape[1] ** 0.5).to(dtype)
    weights = torch.zeros(x.shape[1], dtype=dtype, requires_grad=True)
    least = _least(basis, lambda z: likelihood(z, y.double()).sum())
    return Job(
        lambda: likelihood(x @ weights, y).sum(),
        [weights],
        least,
        exact=lambda: float(likelihood(x.double() @ weights.detach().double(), y.double()).sum()),
    )


def _least(basis: torch.Tensor, loss) -> float:
    """By damped Newton steps on an orthogonal design, which has the same fitted values."""
    z = torch.zeros(len(basis), dtype=basis.dtype)
    for _ in range(25):
        (slope,) = torch.autograd.grad(loss(z.requires_grad_()), z, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), z)
        step = torch.linalg.solve(basis.T * curvature @ basis, basis.T @ slope)
        z = min((z.detach() - 0.5**k * basis @ step.detach() for k in range(12)), key=loss)
    return loss(z).item()
