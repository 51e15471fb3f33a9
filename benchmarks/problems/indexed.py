"""Losses that are sums of small terms over indexed rows, written as users write them.

Each builder returns the parameters and the closure. None tells the solver of its structure.
"""

import math
from itertools import accumulate

import geoopt
import numpy as np
import torch
import torch.nn.functional as F  # noqa: N812
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from torch_mmsb.manifolds import SpecialOrthogonal

D = torch.float64


def normal(*shape):
    return torch.randn(*shape, dtype=D)


def rotations(values):
    return geoopt.ManifoldParameter(
        torch.as_tensor(values).contiguous(), manifold=SpecialOrthogonal()
    )


def read_g2o(text):
    """The edges (i, j, turn, shift, κ, τ) of a pose graph, with the weights of SE-Sync."""
    rows = np.array(
        [line.split()[1:] for line in text.splitlines() if line.startswith("EDGE")], float
    )
    d, (i, j) = 2 if rows.shape[1] == 11 else 3, rows[:, :2].astype(int).T
    size = 3 * (d - 1)
    information = np.zeros((len(rows), size, size))
    information[(slice(None), *np.triu_indices(size))] = rows[:, -size * (size + 1) // 2 :]
    information += np.triu(information, 1).mT

    def spread(block):
        return np.trace(np.linalg.inv(block), axis1=1, axis2=2)

    if d == 2:
        turn, kappa = (
            Rotation.from_euler("z", rows[:, 4:5]).as_matrix()[:, :2, :2],
            information[:, 2, 2],
        )
    else:
        turn, kappa = (
            Rotation.from_quat(rows[:, 5:9]).as_matrix(),
            1.5 / spread(information[:, 3:, 3:]),
        )
    return i, j, turn, rows[:, 2 : 2 + d], kappa, d / spread(information[:, :d, :d])


def chordal_start(i, j, turn, shift, kappa, tau):
    """The usual start: rotations without their constraint, projected, and then the positions."""
    m, n, d = len(i), max(i.max(), j.max()) + 1, shift.shape[1]

    def blocks(values, ends):
        return sparse.bsr_array(
            (values, ends, np.arange(m + 1)), (m * values.shape[1], n * values.shape[1])
        ).tocsc()

    def solve(a, b):
        return splu((a.T @ a).tocsc()).solve(a.T @ b)

    k, t = np.sqrt(kappa)[:, None, None], np.sqrt(tau)[:, None, None]
    a = blocks(k * np.eye(d), j) - blocks(k * turn.mT, i)
    u, _, v = np.linalg.svd(
        np.vstack([np.eye(d), solve(a[:, d:], -a[:, :d].toarray())]).reshape(n, d, d).mT
    )
    u[..., -1] *= np.linalg.det(u @ v)[:, None]
    a = blocks(t, j) - blocks(t, i)
    return u @ v, np.vstack(
        [np.zeros(d), solve(a[:, 1:], (t * (u @ v)[i] @ shift[..., None])[..., 0])]
    )


def city(poses):
    """The edges of a walk through a grid of streets. Each place seen before closes a loop."""
    random = np.random.default_rng(poses)
    angles = np.pi / 2 * np.cumsum(random.choice([-1, 0, 1], poses, p=[0.15, 0.7, 0.15]))
    truth = Rotation.from_euler("z", angles[:, None]).as_matrix()[:, :2, :2]
    places, seen, pairs = truth[:, :, 0].round().cumsum(0), {}, []
    for k, place in enumerate(map(tuple, places)):
        pairs += [(k - 1, k)] * (k > 0) + [(seen.get(place), k)] * (place in seen)
        seen[place] = k
    i, j = np.array(pairs).T
    turn = Rotation.from_euler(
        "z", (angles[j] - angles[i] + random.normal(0, 0.01, len(i)))[:, None]
    )
    shift = np.einsum("eab,ea->eb", truth[i], places[j] - places[i])
    shift += random.normal(0, 0.03, shift.shape)
    return i, j, turn.as_matrix()[:, :2, :2], shift, np.full(len(i), 5e3), np.full(len(i), 1e3)


def pose_graph(edges, dtype=D):
    r, t = (torch.tensor(own, dtype=dtype) for own in chordal_start(*edges))
    r, t = rotations(r), t.requires_grad_()
    i, j = map(torch.tensor, edges[:2])
    turn, shift, kappa, tau = (torch.tensor(own.copy(), dtype=dtype) for own in edges[2:])

    def loss():
        turned = (r[j] - r[i] @ turn).square().sum((1, 2))
        moved = (t[j] - t[i] - (r[i] @ shift[..., None])[..., 0]).square().sum(1)
        return (kappa * turned + tau * moved).sum()

    return [r, t], loss


def robust_bundle(cameras=60, points=3000):
    """Bundle adjustment along a street, with a robust loss and one shared focal length."""
    place = torch.stack(
        [torch.linspace(0, 30, cameras, dtype=D), 0.3 * normal(cameras), 0.3 * normal(cameras)], 1
    )
    world = torch.rand(points, 3, dtype=D) * torch.tensor([30, 6, 10]) + torch.tensor([0, -3, 5])

    def spin(size):
        a = normal(cameras, 3, 3)
        return torch.linalg.matrix_exp(size * (a - a.mT))

    true = spin(0.15)
    c, p = (
        torch.cdist(place[:, :1], world[:, :1]).topk(6, 0, largest=False).indices.flatten(),
        torch.arange(points).repeat(6),
    )

    def project(r, t, x, focal):
        seen = ((x[p] - t[c])[:, None] @ r[c])[:, 0]
        return focal * seen[:, :2] / seen[:, 2:]

    pixels = project(true, place, world, 800) + normal(len(c), 2)
    r, focal = rotations(true @ spin(0.005)), torch.tensor(820.0, dtype=D, requires_grad=True)
    t, x = (
        (place + 0.05 * normal(cameras, 3)).requires_grad_(),
        (world + 0.1 * normal(points, 3)).requires_grad_(),
    )
    return [
        r,
        t,
        x,
        focal,
    ], lambda: ((project(r, t, x, focal) - pixels).square().sum(1) + 4).sqrt().sum()


def completion(rows=3000, columns=1500, rank=5, seen=90_000):
    """Ratings by two factors of condition 30, in a random pattern."""
    i, j = (
        torch.multinomial(torch.arange(20.0, n + 20) ** -0.8, seen, True) for n in (rows, columns)
    )
    ratings = (normal(rows, rank)[i] * torch.logspace(1.5, 0, rank) * normal(columns, rank)[j]).sum(
        1
    ) + 0.1 * normal(seen)
    u, v = (
        (0.3 * normal(rows, rank)).requires_grad_(),
        (0.3 * normal(columns, rank)).requires_grad_(),
    )
    return [
        u,
        v,
    ], lambda: ((u[i] * v[j]).sum(1) - ratings).square().sum() + u.square().sum() + v.square().sum()


def ranking(players=4000, games=40_000):
    """Bradley–Terry strengths, where players meet those of about their own level."""
    true, i = (
        6 * torch.linspace(-1, 1, players, dtype=D),
        torch.multinomial(torch.rand(players) ** 4 + 0.01, games, True),
    )
    j = (i + torch.randint(1, 30, (games,)) * (2 * torch.randint(2, (games,)) - 1)).clamp(
        0, players - 1
    )
    won = torch.bernoulli((true[i] - true[j] + 0.2).sigmoid())
    s, home = (
        torch.zeros(players, dtype=D, requires_grad=True),
        torch.zeros((), dtype=D, requires_grad=True),
    )
    return (
        [s, home],
        lambda: (
            F.binary_cross_entropy_with_logits(s[i] - s[j] + home, won, reduction="sum")
            + 0.01 * s.square().sum()
        ),
    )


def flattening(side=50):
    """A curved sheet laid flat with the least symmetric Dirichlet energy."""
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, side, dtype=D)] * 2)
    surface = torch.cat([grid, 0.5 * (3 * grid[:, :1]).sin() * (2 * grid[:, 1:]).cos()], 1)
    corner = torch.arange(side * side).view(side, side)[:-1, :-1].reshape(-1, 1)
    faces = torch.cat(
        [corner + torch.tensor([0, side, 1]), corner + torch.tensor([side + 1, 1, side])]
    )
    sides = surface[faces[:, 1:]] - surface[faces[:, :1]]
    rest = torch.linalg.cholesky(sides @ sides.mT)
    area, undo, uv = rest.det(), rest.inverse(), grid.clone().requires_grad_()

    def loss():
        corners = uv[faces]
        a = undo @ (corners[:, 1:] - corners[:, :1])
        det = a[:, 0, 0] * a[:, 1, 1] - a[:, 0, 1] * a[:, 1, 0]
        return (area * a.square().sum((1, 2)) * (1 + (-2 * det.log()).exp())).sum()

    return [uv], loss


def rod(links=1000):
    """A stiff rod of unit tangents, clamped at one end and bent by its weight."""
    start = torch.tensor([1.0, 0, 0], dtype=D) + 0.01 * normal(links, 3)
    x = geoopt.ManifoldParameter(F.normalize(start), manifold=geoopt.Sphere())
    k, below = torch.arange(links - 1), torch.linspace(1, 0, links, dtype=D)
    clamp = F.one_hot(torch.tensor(0), links)[:, None]
    return (
        [x],
        lambda: (
            links
            * (
                (x[k + 1] - x[k]).square().sum()
                + (clamp * (x - torch.tensor([1, 0, 0]))).square().sum()
            )
            + 4 * math.pi * (below * x[:, 2]).mean()
        ),
    )


def bundle(cameras=30, points=1500, track=5):
    """Bundle adjustment in least squares. Its third result holds what SciPy needs."""
    rng = np.random.default_rng(int(torch.initial_seed()))
    centres = np.c_[np.arange(cameras), 0.1 * rng.normal(size=(cameras, 2))]
    turns = Rotation.from_rotvec(0.05 * rng.normal(size=(cameras, 3)))
    first = rng.integers(cameras - track + 1, size=points)
    world = np.c_[first + track / 2 + rng.normal(size=points), 2 * rng.normal(size=points)]
    world = np.c_[world, rng.uniform(5, 30, points)]
    cam, pt = (first[:, None] + np.arange(track)).ravel(), np.arange(points).repeat(track)

    def project(r, c, x):
        p = (r[cam] * (x[pt] - c[cam])[:, None]).sum(-1)
        return 800 * p[:, :2] / p[:, 2:]

    seen = project(turns.as_matrix(), centres, world) + 0.5 * rng.normal(size=(len(cam), 2))
    r0 = Rotation.from_rotvec(0.01 * rng.normal(size=(cameras, 3))) * turns
    c0 = centres + 0.05 * rng.normal(size=centres.shape)
    x0 = world + 0.02 * world[:, 2:] * rng.normal(size=world.shape)
    params = [
        rotations(r0.as_matrix()),
        *(torch.tensor(own, requires_grad=True) for own in (c0, x0)),
    ]
    pixels = torch.tensor(seen)

    def residuals(values):
        r, c, x = np.split(values.reshape(-1, 3), [cameras, 2 * cameras])
        return (project(Rotation.from_rotvec(r).as_matrix(), c, x) - seen).ravel()

    rows = np.c_[cam, cameras + cam, 2 * cameras + pt]
    uses = sparse.csr_array((np.ones(rows.size), rows.ravel(), 3 * np.arange(len(cam) + 1)))
    start, pattern = np.r_[r0.as_rotvec(), c0, x0].ravel(), sparse.kron(uses, np.ones((2, 3)))
    return (
        params,
        lambda: (project(*params) - pixels).square().sum() / 2,
        (residuals, start, pattern),
    )


def rotation_averaging(count=1000):
    """Chordal rotation averaging along a trajectory with a few loop closures, from odometry."""
    rng = np.random.default_rng(seed := int(torch.initial_seed()))
    truth = Rotation.random(count, random_state=seed)
    i = np.r_[np.arange(count - 1), np.arange(count - 2), rng.integers(count, size=count // 50)]
    j = np.r_[np.arange(1, count), np.arange(2, count), rng.integers(count, size=count // 50)]
    noise = Rotation.from_rotvec(0.02 * rng.normal(size=(len(i), 3)))
    relative = (truth[i].inv() * truth[j] * noise).as_matrix()
    r = rotations(np.array(list(accumulate(relative[: count - 1], np.matmul, initial=np.eye(3)))))
    i, j, z = map(torch.tensor, (i, j, relative))
    return [r], lambda: (r.index_select(0, i) @ z - r.index_select(0, j)).square().sum()
