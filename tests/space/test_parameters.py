"""Parameters of every kind."""

import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb import MMSB

from ..manifolds.cases import CASES, COMPLEX
from ..support import Model, bowl, on, randn, solve


def test_a_start_off_the_manifold_is_projected_with_one_warning(method):
    values, target = torch.randn(5, 10), torch.randn(5, 10)
    x = geoopt.ManifoldParameter(values.clone(), manifold=geoopt.Sphere())
    optimizer = method([("weight", x)], max_iter=0)
    with pytest.warns(UserWarning, match=r"'weight' with shape \(5, 10\) on Sphere") as caught:
        optimizer.step(lambda: (x * target).sum())
    assert len(caught) == 1
    torch.testing.assert_close(x.detach(), values / values.norm(dim=1, keepdim=True))
    x.data *= 2
    optimizer.step(lambda: (x * target).sum())
    torch.testing.assert_close(x.detach().norm(dim=1), torch.ones(5))


@pytest.mark.filterwarnings("ignore:Projected")
@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("Complex")])
def test_random_values_land_on_every_manifold(name):
    make, shape = CASES[name]
    values = 2 * torch.randn(shape, dtype=torch.complex64 if name in COMPLEX else torch.float32)
    x = geoopt.ManifoldParameter(values, manifold=make())
    solve(MMSB, lambda: x.abs().sum(), [x], max_iter=0)
    assert x.manifold.check_point_on_manifold(x, atol=1e-4)


@pytest.mark.parametrize(
    ("manifold", "values"),
    [
        (geoopt.Sphere(), [[1.0, 2.0], [0.0, 0.0]]),
        (geoopt.Sphere(), [[1.0, 2.0], [torch.nan, 0.0]]),
        (geoopt.Stiefel(), [[1.0, 1.0], [1.0, 1.0]]),
        (geoopt.SymmetricPositiveDefinite(), [[0.0, 0.0], [0.0, 0.0]]),
        (geoopt.BirkhoffPolytope(), [[0.0, 0.0], [0.0, 0.0]]),
    ],
)
def test_no_projection_is_an_error_that_changes_nothing(manifold, values):
    first = geoopt.ManifoldParameter(torch.ones(3), manifold=geoopt.Sphere())
    second = geoopt.ManifoldParameter(torch.tensor(values), manifold=manifold)
    with pytest.raises(ValueError, match=r"1 of group 0 with shape \(2, 2\) cannot be projected"):
        solve(MMSB, lambda: first.sum() + second.sum(), [first, second])
    assert first.tolist() == [1, 1, 1]


def test_float32_values_cast_to_float64_are_mended_silently(method):
    model = Model(dtype=torch.float32).double()
    model.inputs, model.targets = model.inputs.double(), model.targets.double()
    solve(method, model.loss, model.parameters(), max_iter=0)
    assert model.violation() < 1e-14


def test_frozen_unused_empty_and_scalar_parameters(method):
    frozen = geoopt.ManifoldParameter(randn(3), geoopt.Sphere(), requires_grad=False)
    unused = on(geoopt.Stiefel(), randn(4, 2))
    counter = nn.Parameter(torch.tensor(3), requires_grad=False)
    empty, no_rows = nn.Parameter(randn(0)), on(geoopt.Sphere(), randn(0, 3))
    scalar = nn.Parameter(randn())
    before = frozen.clone(), unused.detach().clone()
    result = solve(
        method,
        lambda: (scalar - frozen.sum()) ** 2 + empty.sum() + no_rows.sum(),
        [frozen, unused, counter, empty, no_rows, scalar],
    )
    assert result.converged
    assert scalar.item() == pytest.approx(frozen.sum().item())
    assert all(map(torch.equal, before, (frozen, unused)))
    assert unused.grad is None


def test_all_parameters_frozen(method):
    model = Model().requires_grad_(False)
    assert solve(method, model.loss, model.parameters()).iterations == 0


def test_tied_parameters(method):
    x = on(geoopt.Sphere(), randn(4))
    with pytest.warns(UserWarning, match="duplicate"):
        solve(method, lambda: x.sum() + x.sum(), [x, x])
    torch.testing.assert_close(x.detach(), torch.full_like(x, -0.5), atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="shares its memory"):
        method([x, nn.Parameter(x.data)])


@pytest.mark.parametrize("rows", [4, 3000])
@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), geoopt.Sphere(), geoopt.Stiefel()])
@pytest.mark.parametrize("strides", [lambda n: (1, n), lambda n: (7, 2)], ids=["columns", "gaps"])
def test_non_contiguous_parameters_keep_their_storage(method, manifold, strides, rows):
    start, target = manifold.projx(randn(rows, 3)).contiguous(), randn(3, rows).T
    strided = torch.empty_strided((rows, 3), strides(rows), dtype=torch.float64).copy_(start)
    x, plain = (geoopt.ManifoldParameter(values, manifold) for values in (strided, start))
    for p in (x, plain):
        solve(method, lambda p=p: (p - target).cosh().sum(), [p], max_iter=4)
    assert (x.data_ptr(), x.stride()) == (strided.data_ptr(), strides(rows))
    torch.testing.assert_close(x, plain)


def test_complex_parameters_follow_their_real_form(method):
    z, a = randn(4, dtype=torch.complex128).requires_grad_(), randn(6, 4, dtype=torch.complex128)
    pairs = torch.view_as_real(z.detach()).clone().requires_grad_()
    solve(method, lambda: (a @ z.conj() - 1).abs().square().sum(), [z], max_iter=6)

    def real_form():
        return (a @ torch.view_as_complex(pairs).conj() - 1).abs().square().sum()

    solve(method, real_form, [pairs], max_iter=6)
    torch.testing.assert_close(torch.view_as_real(z), pairs)


def test_mixed_dtypes(method):
    dtypes = (torch.float32, torch.float64, torch.complex64)
    xs = [randn(3, dtype=dtype).requires_grad_() for dtype in dtypes]
    ball = on(geoopt.PoincareBall(), 0.1 * torch.randn(3))

    def loss():
        return sum(bowl((x - 1).abs() + 1) for x in xs) + bowl(4 * ball)

    assert solve(method, loss, [*xs, ball]).converged
    assert tuple(x.dtype for x in xs) == dtypes
    assert loss() < 1e-9


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused(method, half):
    with pytest.raises(ValueError, match=f"{half}.*autocast"):
        method(nn.Linear(2, 2).to(half).parameters())
    layer = nn.Linear(2, 2)
    optimizer = method(layer.parameters())
    layer.to(half)
    with pytest.raises(ValueError, match="half precision"):
        optimizer.step(lambda: layer.weight.sum())
