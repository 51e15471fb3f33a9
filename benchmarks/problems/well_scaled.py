"""Well-scaled problems: the paper's two, and others from the literature."""

from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor

from .problem import Problem


class _Random:
    def __init__(self, seed: int, dtype: torch.dtype = torch.float64) -> None:
        self.numpy = np.random.default_rng(seed)
        self.dtype = dtype

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.numpy.standard_normal(shape)).to(self.dtype)

    def symmetric(self, *shape: int) -> Tensor:
        b = self.normal(*shape, shape[-1])
        return (b + b.mT) / 2

    def unit_rows(self, *shape: int) -> Tensor:
        return torch.nn.functional.normalize(self.normal(*shape), dim=-1)

    def frame(self, *shape: int) -> Tensor:
        return torch.linalg.qr(self.normal(*shape)).Q.contiguous()


def rayleigh(seed: int, dtype: torch.dtype = torch.float64) -> Problem:
    """The paper's Problem 1, n = 100."""
    random = _Random(seed, dtype)
    a = random.symmetric(100)
    return Problem(lambda x: x @ (a @ x), ["sphere"], [random.unit_rows(100)], 1e-6)


def off_diagonal(seed: int) -> Problem:
    """The paper's Problem 2, N = 5, n = 10, p = 5, with X transposed to have unit rows."""
    random = _Random(seed)
    c, mask = random.symmetric(5, 10), 1 - torch.eye(5, dtype=torch.float64)

    def loss(x: Tensor) -> Tensor:
        return (x @ c @ x.T * mask).square().sum()

    return Problem(loss, ["sphere"], [random.unit_rows(5, 10)], 1e-6)


def thomson(seed: int, points: int = 100) -> Problem:
    """The Coulomb energy of unit charges on the 2-sphere."""
    i, j = torch.triu_indices(points, points, 1)
    return Problem(
        lambda x: torch.pdist(x).reciprocal().sum(),
        ["sphere"],
        [_Random(seed).unit_rows(points, 3)],
        1e-4,
        lambda x: (x[i] - x[j]).square().sum(-1).rsqrt().sum(),
    )


def brockett(seed: int) -> Problem:
    """tr(XᵀAXN) with N = diag(1, …, 8), on the 300 × 8 Stiefel manifold."""
    random = _Random(seed)
    a, weights = random.symmetric(300), torch.arange(1.0, 9.0, dtype=torch.float64)
    return Problem(
        lambda x: (x * (a @ x) * weights).sum(), ["stiefel"], [random.frame(300, 8)], 1e-4
    )


class SymmetricProduct(torch.autograd.Function):
    """A·X for a symmetric sparse A. torch's own backward transposes A at every call."""

    @staticmethod
    def forward(ctx, matrix: Tensor, x: Tensor) -> Tensor:
        ctx.matrix = matrix
        return matrix @ x

    @staticmethod
    def backward(ctx, gradient: Tensor) -> tuple[None, Tensor]:
        return None, SymmetricProduct.apply(ctx.matrix, gradient)


def _relaxation(matrix: Tensor, rank: int, seed: int, tolerance: float) -> Problem:
    """Maximise tr(F·YYᵀ) over matrices Y with unit rows."""
    negative = (-matrix).coalesce().to_sparse_csr()
    start = _Random(seed).unit_rows(len(matrix), rank)
    return Problem(
        lambda y: (y * SymmetricProduct.apply(negative, y)).sum(), ["sphere"], [start], tolerance
    )


def _sparse(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, n: int) -> Tensor:
    indices = torch.from_numpy(np.stack([rows, columns]))
    return torch.sparse_coo_tensor(indices, torch.from_numpy(values), (n, n), check_invariants=True)


def max_cut(seed: int, nodes: int = 8000) -> Problem:
    """The relaxation at rank 16 on a random graph of mean degree 10; F is a quarter Laplacian."""
    i, j = np.random.default_rng([seed, 1]).integers(nodes, size=(2, 5 * nodes))
    values = np.repeat([0.25, 0.25, -0.25, -0.25], len(i))
    return _relaxation(_sparse(np.r_[i, j, i, j], np.r_[i, j, j, i], values, nodes), 16, seed, 3e-2)


def sdplib(path: Path, seed: int = 0) -> Problem:
    """A max-cut instance in SDPLIB's sparse format, at rank √(2n)."""
    n = int(path.read_text().split(maxsplit=1)[0])
    entries = np.loadtxt(path, skiprows=4)
    _, _, i, j, values = entries[entries[:, 0] == 0].T
    i, j = i.astype(int) - 1, j.astype(int) - 1
    values = np.where(i == j, values / 2, values)
    matrix = _sparse(np.r_[i, j], np.r_[j, i], np.r_[values, values], n)
    return _relaxation(matrix, int(np.ceil(np.sqrt(2 * n))), seed, 1e-3)


def digits(seed: int) -> Problem:
    """An orthonormal layer and unit class vectors on centred pixels, in float32."""
    pixels, classes = load_digits(return_X_y=True)
    train, _, labels, _ = train_test_split(
        pixels / 16, classes, test_size=0.25, random_state=0, stratify=classes
    )
    images, labels = torch.tensor(train - train.mean(0)).float(), torch.tensor(labels)

    def loss(frame: Tensor, bias: Tensor, rows: Tensor, offsets: Tensor) -> Tensor:
        logits = 5 * torch.tanh(images @ frame + bias) @ rows.T + offsets
        return torch.nn.functional.cross_entropy(logits, labels)

    random = _Random(seed, torch.float32)
    start = [random.frame(64, 16), torch.zeros(16), random.unit_rows(10, 16), torch.zeros(10)]
    kinds = ["stiefel", "flat", "sphere", "flat"]
    return Problem(loss, kinds, start, 1e-3)


def many_tensors(seed: int) -> Problem:
    """100 small layers, each with 8 × 16 unit rows and a bias, fitted to noisy teachers."""
    random = _Random(seed)
    tasks, start = [], []
    for _ in range(100):
        inputs = random.normal(64, 16)
        targets = torch.tanh(inputs @ random.unit_rows(8, 16).T + 0.3 * random.normal(8))
        tasks.append((inputs, targets + 0.1 * random.normal(64, 8)))
        start += [random.unit_rows(8, 16), torch.zeros(8, dtype=torch.float64)]

    def loss(*weights: Tensor) -> Tensor:
        layers = zip(tasks, weights[::2], weights[1::2], strict=True)
        errors = [
            torch.nn.functional.mse_loss(torch.addmm(bias, inputs, weight.T).tanh(), targets)
            for (inputs, targets), weight, bias in layers
        ]
        return torch.stack(errors).sum()

    return Problem(loss, ["sphere", "flat"] * 100, start, 1e-5)
