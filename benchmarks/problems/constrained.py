"""Quadratic losses on frames, with linear constraints on top."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.spatial


@dataclass
class Constrained:
    """The least tr(XᵀAX) with XᵀX = I. One column lies on a sphere.

    Attributes:
        optimum: Finds the least loss, with no general optimizer.
        equalities: An affine function of X, as an array or as a tensor, that must be 0.
        nonnegative: Whether X must be ≥ 0.
    """

    a: np.ndarray
    start: np.ndarray
    optimum: Callable[[], float]
    equalities: Callable[[Any], Any] | None = None
    nonnegative: bool = False

    def loss(self, x: np.ndarray) -> float:
        return float((x * (self.a @ x)).sum())

    def violation(self, x: np.ndarray) -> float:
        breaches = [abs(x.T @ x - np.eye(x.shape[1])).max(), -x.min() * self.nonnegative]
        return float(max(*breaches, abs(self.equalities(x)).max() if self.equalities else 0))


def nonnegative_pca(seed: int, entries: int) -> Constrained:
    """A sparse, non-negative spike in Gaussian noise."""
    random = np.random.default_rng(seed)
    spike = random.random(entries) < 0.3
    noise = random.standard_normal((entries, entries))
    a = np.outer(spike, spike) / spike.sum() * 1.5 + (noise + noise.T) / (2 * entries) ** 0.5
    start = random.random((entries, 1))
    start /= np.linalg.norm(start)

    def by_power_iterations() -> float:
        x, last = start, -start
        while abs(x - last).max() > 1e-9:
            last, x = x, np.maximum(2.5 * x + a @ x, 0)  # The shift is beyond the noise's spectrum.
            x /= np.linalg.norm(x)
        return -float((x * (a @ x)).sum())

    return Constrained(-a, start, by_power_iterations, nonnegative=True)


def _clouds(random: np.random.Generator, count: int, clusters: int, gap: float):
    """The points' clusters, and their squared distances."""
    cluster = np.arange(count) % clusters
    points = gap * np.eye(clusters)[cluster] + random.standard_normal((count, clusters))
    return cluster, scipy.spatial.distance.cdist(points, points, "sqeuclidean")


def balanced_clustering(seed: int, entries: int, columns: int = 5) -> Constrained:
    """k-means with clusters of one size. X ≥ 0 with equal row sums is a scaled indicator."""
    random, count = np.random.default_rng(seed), entries // columns
    cluster, squares = _clouds(random, count, columns, gap=6.0)
    a, height = squares / squares.sum(1).mean(), (columns / count) ** 0.5
    soft = np.exp(-squares[:, :columns] / squares.mean())  # About one point of each cluster.
    planted = height * np.eye(columns)[cluster]
    return Constrained(
        a,
        scipy.linalg.polar(soft)[0],
        lambda: float((planted * (a @ planted)).sum()),
        lambda x: x.sum(1) - height,
        nonnegative=True,
    )


def fair_clustering(seed: int, entries: int, columns: int = 4) -> Constrained:
    """Spectral clustering in which each cluster must hold the same share of every group."""
    random, count, groups = np.random.default_rng(seed), entries // columns, columns + 1
    cluster, squares = _clouds(random, count, groups, gap=3.0)
    group = np.where(random.random(count) < 0.3, cluster, random.integers(groups, size=count))
    affinity = np.exp(-squares / 4)
    laplacian = np.diag(affinity.sum(1)) - affinity
    a, members = laplacian / laplacian.diagonal().mean(), [group == g for g in np.unique(group)]
    shares = np.array([own / own.sum() ** 0.5 for own in members])

    def by_eigenvalues() -> float:
        free = scipy.linalg.null_space(shares)
        return float(np.linalg.eigvalsh(free.T @ a @ free)[:columns].sum())

    def imbalance(x):
        return (shares if isinstance(x, np.ndarray) else x.new_tensor(shares)) @ x

    start = np.linalg.qr(random.standard_normal((count, columns))).Q
    return Constrained(a, start, by_eigenvalues, imbalance)
