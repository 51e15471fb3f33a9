"""Each of our manifolds on a problem whose answer comes from elsewhere."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks import constraints
from torch_mmsb import MMSB, manifolds, minimize, minimize_batch

from ..support import on, randn, solve

each_field = pytest.mark.parametrize(
    "kind", [torch.float64, torch.cdouble], ids=["real", "complex"]
)


def start(manifold, *shape, dtype=torch.float64):
    return geoopt.ManifoldParameter(manifold.random(*shape, dtype=dtype))


class Shapes(TorchDispatchMode):
    """Notes the shape of every result, and of every matrix whose SVD is taken."""

    def __init__(self):
        super().__init__()
        self.made, self.decomposed = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.made |= {t.shape for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        self.decomposed |= {args[0].shape} if "svd" in func.__name__ else set()
        return result


@pytest.mark.parametrize("seed", range(4))
def test_kabsch(method, dtype, seed):
    torch.manual_seed(seed)
    a, b = randn(2, 9, 3, dtype=dtype)
    x = start(manifolds.SpecialOrthogonal(), 3, 3, dtype=dtype)
    assert minimize(lambda: (b @ x.T - a).square().sum(), [x], method=method).converged
    answer = Rotation.align_vectors(a.double().numpy(), b.double().numpy())[0].as_matrix()
    assert abs(x.detach().numpy() - answer).max() < 1e-4


def test_complex_procrustes(method):
    a, b = randn(2, 12, 4, dtype=torch.cdouble)
    x = start(manifolds.Unitary(), 4, 4, dtype=torch.cdouble)
    minimize(lambda: (a @ x - b).abs().square().sum(), [x], method=method)
    assert (x - torch.tensor(scipy.linalg.orthogonal_procrustes(a, b)[0])).abs().max() < 1e-5


@each_field
def test_a_dominant_subspace(method, kind):
    a, x = randn(30, 30, dtype=kind), start(manifolds.Grassmann(), 30, 3, dtype=kind)
    minimize(lambda: (a @ x).abs().square().sum(), [x], method=method, maximize=True)
    top = torch.linalg.svd(a).Vh[:3].mH
    assert (x @ x.mH - top @ top.mH).abs().max() < 1e-6


@each_field
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_generalized_eigenvalues(method, kind, layout):
    a, c = randn(2, 20, 30, dtype=kind)
    c = c * torch.logspace(-1, 1, 20)[:, None]
    a, b = a @ a.mH, c @ c.mH
    x, weights = (
        start(manifolds.GeneralizedStiefel(layout(b)), 20, 3, dtype=kind),
        torch.arange(3, 0, -1),
    )
    assert minimize(
        lambda: ((x.conj() * (a @ x)).real * weights).sum(), [x], method=method
    ).converged
    values = scipy.linalg.eigh(a, b, eigvals_only=True)[:3]
    assert (x.mH @ a @ x).diagonal().real.tolist() == pytest.approx(values, rel=1e-6)
    torch.testing.assert_close(x.mH @ b @ x, torch.eye(3, dtype=kind))


@pytest.mark.parametrize("general", [False, True])
def test_a_tall_frame_needs_no_square_matrix(general, resize):
    resize(numpy_entries=0)
    d = 1 + torch.rand(700, 1, dtype=torch.float64)
    b = d[:, 0].diag().to_sparse()
    x = start(manifolds.GeneralizedStiefel(b) if general else manifolds.Grassmann(), 700, 2)
    with Shapes() as shapes:
        solve(MMSB, lambda: (x * x / d).sum(), [x], max_iter=30, preconditioner="auto")
    assert (700, 2) in shapes.made
    assert max(shape.numel() for shape in shapes.made) < 700 * 100


@each_field
def test_the_truncated_svd_without_a_full_one(method, kind):
    a = randn(40, 30, dtype=kind) * torch.logspace(1, -1, 30)
    x = start(manifolds.FixedRank(3), 40, 30, dtype=kind)
    with Shapes() as shapes:
        assert minimize(lambda: (x - a).abs().square().sum(), [x], method=method).converged
    assert max(map(min, shapes.decomposed)) <= 6
    u, s, vh = np.linalg.svd(a.numpy())
    assert abs(x.detach().numpy() - u[:, :3] * s[:3] @ vh[:3]).max() < 1e-5


@pytest.mark.filterwarnings("ignore")  # Pymanopt's
@pytest.mark.parametrize(("condition", "share"), [(1, 0.3), (100, 0.5)])
def test_completion_against_pymanopt(condition, share):
    ours, theirs = np.sum([constraints.completion(seed, condition, share) for seed in (0, 1)], 0)
    assert ours <= min(theirs, 200)


def test_a_complex_covariance_by_maximum_likelihood(method):
    z = randn(4, 4, dtype=torch.cdouble) @ randn(4, 50, dtype=torch.cdouble)
    x = start(manifolds.HermitianPositiveDefinite(), 4, 4, dtype=torch.cdouble)

    def loss():
        return (z.conj() * torch.linalg.solve(x, z)).real.sum() / 50 + x.slogdet().logabsdet

    assert minimize(loss, [x], method=method).converged
    torch.testing.assert_close(x.detach(), z @ z.mH / 50, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("preconditioner", [None, "auto", list], ids=str)
def test_nnls_ends_exactly_on_its_bounds(method, dtype, preconditioner):
    a, b, x = (
        randn(60, 30, dtype=dtype),
        randn(60, dtype=dtype),
        start(manifolds.Box(0), 30, dtype=dtype),
    )
    result = solve(method, lambda: (a @ x - b).square().sum(), [x], preconditioner=preconditioner)
    answer = scipy.optimize.nnls(a, b)[0]
    assert result.converged
    assert result.grad_norm < 1e-3
    assert (x == 0).tolist() == (answer == 0).tolist()
    assert abs(x.detach().numpy() - answer).max() < 1e-5


@pytest.mark.parametrize("kind", ["normal", "positive", "scaled"])
def test_calls_on_a_box_and_on_a_simplex(kind):
    ours, theirs = constraints.nnls(0, 80, 40, kind)
    assert ours <= min(3 * theirs, 300)
    assert constraints.simplex(0, 80, 40, kind) <= 300


@settings(max_examples=25)
@given(st.integers(0, 9999), st.integers(1, 12))
def test_bounds_of_all_kinds(seed, n):
    torch.manual_seed(seed)
    a, b, low = randn(2 * n, n), 3 * randn(2 * n), -torch.rand(n).double()
    high = torch.where(torch.rand(n) < 0.3, torch.inf, low + torch.rand(n) + 0.01)
    low[torch.rand(n) < 0.3] = -torch.inf
    x = start(manifolds.Box(low, high), n)
    assert minimize(lambda: (a @ x - b).square().sum(), [x]).converged
    answer = scipy.optimize.lsq_linear(a, b, (low.numpy(), high.numpy()), "bvls", tol=1e-14).x
    assert abs(x.detach().numpy() - answer).max() < 1e-5


def test_a_start_just_beyond_a_bound_is_put_on_it():
    x = geoopt.ManifoldParameter(torch.tensor([-1e-9, 2.0]), manifolds.Box(0))
    assert minimize(lambda: (x**1.5 + x).sum(), [x]).loss == 0


def test_the_simplex_from_a_wrong_vertex(method, dtype):
    a, b, answer = (t.to(dtype) for t in constraints.on_a_face(0, 30, 12, "normal"))
    x = on(manifolds.Simplex(), torch.eye(12, dtype=dtype)[1])
    assert solve(method, lambda: (a @ x - b).square().sum(), [x]).converged
    assert (x == 0).tolist() == (answer == 0).tolist()
    assert (x - answer).abs().max() < 1e-5


def test_a_likelihood_that_is_infinite_on_the_faces(method):
    counts, x = torch.tensor([[1, 5, 300, 9000], [7, 1, 1, 2]]), start(manifolds.Simplex(), 2, 4)
    assert minimize(lambda: -(counts * x.log()).sum(), [x], method=method).converged
    torch.testing.assert_close(x.detach(), counts.double() / counts.sum(1, True))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("simplex", [False, True])
def test_an_entropy_that_is_undefined_on_the_edge(simplex, batched):
    q = 3 * randn(2, 20)
    x = on(manifolds.Simplex() if simplex else manifolds.Box(0), torch.ones(2, 20).double())
    if batched:
        assert minimize_batch(lambda: (x * (x.log() + q)).sum(1), [x]).converged.all()
    else:
        assert minimize(lambda: (x * (x.log() + q)).sum(), [x]).converged
    answer = (-q).softmax(1) if simplex else (-q - 1).exp()
    torch.testing.assert_close(x.detach(), answer, rtol=1e-4, atol=1e-7)


def test_a_probability_below_the_precision():
    counts, x = torch.tensor([1000, 500, 200, 1e-6]), on(manifolds.Simplex(), torch.ones(4))
    assert minimize(lambda: -(counts * x.log()).sum(), [x]).converged
    assert (x - counts / counts.sum()).abs().max() < 1e-6
