"""Quadratic losses on frames, with linear constraints on top."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.spatial


@dataclass
class Constrained:
    """The least tr(XᵀAX) with XᵀX = I, and X ≥ 0 or BᵀX = 0. One column lies on a sphere."""

    a: np.ndarray
    start: np.ndarray
    balance: np.ndarray | None = None  # B

    def loss(self, x: np.ndarray) -> float:
        return float((x * (self.a @ x)).sum())

    def violation(self, x: np.ndarray) -> float:
        own = -x.min() if self.balance is None else abs(self.balance.T @ x).max()
        return float(max(own, abs(x.T @ x - np.eye(x.shape[1])).max()))

    def optimum(self) -> float:
        """By an eigensolver, or by projected power iterations from the start."""
        if self.balance is not None:
            free = scipy.linalg.null_space(self.balance.T)
            return float(np.linalg.eigvalsh(free.T @ self.a @ free)[: self.start.shape[1]].sum())
        x, shift = self.start, 2.5  # Beyond the spectrum of the noise.
        while True:
            last, x = x, np.maximum(shift * x - self.a @ x, 0)
            x = x / np.linalg.norm(x)
            if abs(x - last).max() < 1e-9:
                return self.loss(x)


def nonnegative_pca(seed: int, entries: int) -> Constrained:
    """A sparse, non-negative spike in Gaussian noise."""
    random = np.random.default_rng(seed)
    spike = random.random(entries) < 0.3
    noise = random.standard_normal((entries, entries))
    a = np.outer(spike, spike) / spike.sum() * 1.5 + (noise + noise.T) / (2 * entries) ** 0.5
    start = random.random((entries, 1))
    return Constrained(-a, start / np.linalg.norm(start))


def balanced_clustering(seed: int, entries: int, columns: int = 4, groups: int = 5) -> Constrained:
    """Spectral clustering in which each cluster must hold the same share of every group."""
    random, count = np.random.default_rng(seed), entries // columns
    cluster = np.arange(count) % (columns + 1)
    group = np.where(random.random(count) < 0.3, cluster, random.integers(groups, size=count))
    points = 3 * np.eye(columns + 1)[cluster] + random.standard_normal((count, columns + 1))
    affinity = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / 4)
    laplacian = np.diag(affinity.sum(1)) - affinity
    members = np.eye(groups)[group % groups]
    members = members[:, members.any(0)]
    start = np.linalg.qr(random.standard_normal((count, columns))).Q
    scaled = laplacian / laplacian.diagonal().mean()
    return Constrained(scaled, start, members / np.linalg.norm(members, axis=0))
