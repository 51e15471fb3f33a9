"""A robot's path from noisy relative poses, with a sparse factorization as the preconditioner.

The cost Σ κ‖Rⱼ − RᵢR‖² + τ‖tⱼ − tᵢ − Rᵢt‖² is a sparse quadratic form in the rotations and the
positions. The inverse of that form is nearly the inverse Hessian.
"""

from pathlib import Path
from typing import NamedTuple

import geoopt
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from torch_mmsb import minimize
from torch_mmsb.manifolds import SpecialOrthogonal


class Edges(NamedTuple):
    """Pose j as pose i measured it, with the weights of the turn and of the shift."""

    i: np.ndarray
    j: np.ndarray
    angle: np.ndarray
    shift: np.ndarray
    kappa: np.ndarray
    tau: np.ndarray


def rotation(angle):
    return np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1).reshape(
        -1, 2, 2
    )


def residual_matrix(edges):
    """A with the cost ‖AZ‖², where Z has three rows for each pose: Rᵀ and tᵀ."""
    count, poses = len(edges.i), max(edges.i.max(), edges.j.max()) + 1
    measured = np.tile(np.eye(3), (count, 1, 1))
    measured[:, :2, :2], measured[:, 2, :2] = rotation(edges.angle).mT, edges.shift
    own, other = (
        sparse.bsr_array((blocks, ends, np.arange(count + 1)), (3 * count, 3 * poses))
        for blocks, ends in [(np.tile(np.eye(3), (count, 1, 1)), edges.j), (measured, edges.i)]
    )
    weights = np.sqrt(np.stack([edges.kappa, edges.kappa, edges.tau], 1)).ravel()
    return (sparse.diags_array(weights) @ (own - other)).tocsr()


def chordal_start(a):
    """Rotations without their constraint, then projected, then the positions. Pose 0 is fixed."""
    z, is_position = np.zeros((a.shape[1], 2)), np.arange(max(a.shape)) % 3 == 2
    z[:2] = np.eye(2)
    for positions in (False, True):
        rows = a[is_position[: a.shape[0]] == positions]
        free = (is_position[: len(z)] == positions) & (np.arange(len(z)) > 2)
        z[free] = spsolve((rows[:, free].T @ rows[:, free]).tocsc(), -rows[:, free].T @ (rows @ z))
        poses = torch.from_numpy(z).view(-1, 3, 2)
        poses[:, :2] = SpecialOrthogonal().projx(poses[:, :2])
    return poses[:, :2].mT.contiguous(), poses[:, 2].clone()


def solve(edges, **options):
    a = residual_matrix(edges)
    rotations, positions = chordal_start(a)
    rotations = geoopt.ManifoldParameter(rotations, SpecialOrthogonal())
    form = a.T @ a
    factor = splu((form + 1e-6 * form.diagonal().mean() * sparse.eye_array(a.shape[1])).tocsc())
    entries = a.tocoo()
    matrix = torch.sparse_coo_tensor(
        np.stack(entries.coords), entries.data, a.shape, check_invariants=True
    )

    def stacked(rotations, positions):
        return torch.cat([rotations.mT, positions[:, None]], 1).view(-1, 2)

    def preconditioner(vectors):
        z = torch.from_numpy(factor.solve(stacked(*vectors).numpy())).reshape(-1, 3, 2)
        return [z[:, :2].mT, z[:, 2]]

    result = minimize(
        lambda: (matrix @ stacked(rotations, positions)).square().sum(),
        [rotations, positions.requires_grad_()],
        **{"preconditioner": preconditioner} | options,
    )
    return positions.detach().numpy(), result


def main():
    random, count, lap = np.random.default_rng(0), 600, 150
    phase = 2 * np.pi * np.arange(count) / lap
    path = (10 + phase / 10 + 2 * np.cos(3 * phase))[:, None] * rotation(phase)[:, :, 0]
    path -= path[0]
    again = np.arange(0, count - lap, 10)  # Where the robot sees the lap before.
    i, j = np.r_[np.arange(count - 1), again], np.r_[np.arange(1, count), again + lap]
    angle = phase[j] - phase[i] + random.normal(0, 0.01, len(i))
    shift = np.einsum("eab,ea->eb", rotation(phase[i]), path[j] - path[i])
    shift += random.normal(0, 0.03, shift.shape)
    weights = np.full(len(i), 0.5 / 0.01**2), np.full(len(i), 1 / 0.03**2)

    found, result = solve(Edges(i, j, angle, shift, *weights), tolerance_grad=1e-3)
    freedom = 3 * (len(i) - count + 1)  # At the optimum the cost is χ² with these degrees.
    print(f"cost {result.loss:.1f} after {result.evaluations} calls, expected about {freedom}")

    headings = np.r_[0, np.cumsum(angle[: count - 2])]
    odometry = np.einsum("eab,eb->ea", rotation(headings), shift[: count - 1]).cumsum(0)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    curves = {"Odometry": odometry, "Optimized": found, "Truth": path}
    for axis, (title, points) in zip(axes, curves.items(), strict=True):
        axis.plot(*points.T, linewidth=1)
        axis.set(title=title, aspect="equal", xticks=[], yticks=[])
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/pose_graph.png")

    assert result.converged
    assert abs(result.loss - freedom) < 3 * (2 * freedom) ** 0.5


if __name__ == "__main__":
    main()
