"""Fits as users write them: real data, raw units, tensors of unlike size.

Each is solved once the gradient norm has fallen a millionfold. The data ship with scikit-learn.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn import cluster, datasets
from torch import Tensor

from .problem import Problem
from .well_scaled import SymmetricProduct

FALL = 1e-6


def _fit(start: list[Tensor], kinds: list[str], loss: Callable[..., Tensor]) -> Problem:
    problem = Problem(loss, kinds, start, 0.0)
    problem.tolerance = FALL * problem.grad_norm(start)
    return problem


def double(values) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def unit(rows: Tensor) -> Tensor:
    return rows / rows.norm(dim=-1, keepdim=True)


def grey(photo: str) -> Tensor:
    return double(datasets.load_sample_image(photo)).mean(2) / 255


class Draw:
    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(100 + seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def frame(self, *shape: int) -> Tensor:
        return torch.linalg.qr(self.normal(*shape))[0].contiguous()


def digits(seed: int) -> Problem:
    """An orthonormal layer and unit class vectors, on pixels that are not centred."""
    draw, data = Draw(seed), datasets.load_digits()
    x, labels = double(data.data[:900] / 16), torch.tensor(data.target[:900])

    def loss(frame, bias, classes, offsets):
        logits = 5 * torch.tanh(x @ frame + bias) @ classes.T + offsets
        return F.cross_entropy(logits, labels) + 1e-5 * bias.square().sum()

    start = [draw.frame(64, 16), zeros(16), unit(draw.normal(10, 16)), zeros(10)]
    return _fit(start, ["stiefel", "flat", "sphere", "flat"], loss)


def wine(seed: int) -> Problem:
    """Unit class vectors over a projection of features in their own units."""
    draw, data = Draw(seed), datasets.load_wine()
    x, labels = double(data.data - data.data.mean(0)), torch.tensor(data.target)

    def loss(projection, classes, offsets):
        logits = x @ projection @ classes.T + offsets
        return F.cross_entropy(logits, labels) + 1e-3 * projection.square().sum()

    start = [1e-3 * draw.normal(13, 2), unit(draw.normal(3, 2)), zeros(3)]
    return _fit(start, ["flat", "sphere", "flat"], loss)


def logistic(seed: int) -> Problem:
    """Logistic regression on features in their own units."""
    x, y = map(double, datasets.load_breast_cancer(return_X_y=True))

    def loss(weights, bias):
        penalty = 1e-4 * weights.square().sum()
        return F.binary_cross_entropy_with_logits(x @ weights + bias, y) + penalty

    return _fit([1e-4 * Draw(seed).normal(30), zeros(1)], ["flat", "flat"], loss)


def patch_pca(seed: int) -> Problem:
    """Ten ordered principal components of a photograph's patches."""
    covariance = grey("china.jpg").unfold(0, 12, 6).unfold(1, 12, 6).reshape(-1, 144).T.cov()
    ranks = double(range(10, 0, -1))
    return _fit(
        [Draw(seed).frame(144, 10)], ["stiefel"], lambda u: -(covariance @ u * u * ranks).sum()
    )


def photo_svd(seed: int) -> Problem:
    """A photograph as U·diag(s)·Vᵀ of rank six."""
    draw, photo = Draw(seed), grey("flower.jpg")[::4, ::4]
    start = [draw.frame(107, 6), zeros(6) + 1, draw.frame(160, 6)]
    return _fit(
        start, ["stiefel", "flat", "stiefel"], lambda u, s, v: (u * s @ v.T - photo).square().sum()
    )


def hub_cut(seed: int, n: int = 2000) -> Problem:
    """The max-cut relaxation on a graph with hubs, as social and web graphs have."""
    draw, weights = Draw(seed), double(range(1, n + 1)) ** -0.8
    i, j = (torch.multinomial(weights, 5 * n, True, generator=draw.generator) for _ in range(2))
    edges = torch.stack([i, j])[:, i != j]
    ones = zeros(2 * edges.shape[1]) + 1
    both = torch.sparse_coo_tensor(
        torch.cat([edges, edges.flip(0)], 1), ones, (n, n), check_invariants=True
    )
    adjacency = both.coalesce().to_sparse_csr()

    def loss(x):  # The matrix is symmetric, so one product gives the value and the gradient.
        product = adjacency @ x.detach()
        return ((2 * x - x.detach()) * product).sum()

    problem = _fit([unit(draw.normal(n, 12))], ["sphere"], loss)
    problem.twice_differentiable = lambda x: (x * SymmetricProduct.apply(adjacency, x)).sum()
    return problem


def directions(seed: int) -> Problem:
    """A von Mises–Fisher mixture of the digits, with an approximate normaliser."""
    x = unit(double(datasets.load_digits().data[:900]))

    def loss(means, log_concentrations, logits):
        kappa = log_concentrations.exp()
        root = (kappa**2 + 32**2).sqrt()
        return (
            -(x @ means.T * kappa + 31 * (31 + root).log() - root + logits.log_softmax(0))
            .logsumexp(1)
            .mean()
        )

    means = x[torch.randperm(900, generator=Draw(seed).generator)[:10]]
    return _fit([means, zeros(10) + 4, zeros(10)], ["sphere", "flat", "flat"], loss)


def mixture(seed: int, load: Callable = datasets.load_wine) -> Problem:
    """Three Gaussians with full covariances, from k-means, on features in their own units."""
    x = double(load().data)
    labels = torch.tensor(cluster.KMeans(3, n_init=5, random_state=seed).fit_predict(x))
    groups = [x[labels == k] for k in range(3)]

    def loss(covariances, means, logits):
        normal = torch.distributions.MultivariateNormal(means, (covariances + covariances.mT) / 2)
        return -(normal.log_prob(x[:, None]) + logits.log_softmax(0)).logsumexp(1).mean()

    covariances = torch.stack([group.T.cov(correction=0) for group in groups])
    means = torch.stack([group.mean(0) for group in groups])
    return _fit(
        [covariances, means, labels.bincount().double().log()], ["spd", "flat", "flat"], loss
    )


FITS = [digits, wine, logistic, patch_pca, photo_svd, hub_cut, directions, mixture]
