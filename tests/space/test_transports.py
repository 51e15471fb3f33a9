"""Each map against its definition, written with geoopt's retractions and autograd."""

import geoopt
import pytest
import torch

from torch_mmsb import MMSB
from torch_mmsb.space.transports import TRANSPORTS

from ..manifolds.cases import aimed, nearest_problem
from ..support import on, randn, solve

MANIFOLDS = {
    "sphere": (geoopt.Sphere(), lambda x, u: (x + u) / (x + u).norm(dim=-1, keepdim=True)),
    "stiefel": (geoopt.EuclideanStiefel(), geoopt.EuclideanStiefel().retr),
    "flat": (geoopt.Euclidean(), torch.add),
}


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("name", MANIFOLDS)
def test_step_and_gradient_change(name, transport):
    manifold, retract = MANIFOLDS[name]
    point = on(manifold, randn(6, 3))
    x, point.grad = point.detach().clone(), randn(6, 3)
    with torch.no_grad():
        product, _ = aimed([point], transport)
        product.move(0.5)
        step = 0.5 * torch.as_tensor(product.blocks[0].u).clone()
        slope = product.slope()
        product.accept(0.5)
        s, y = (stored[point][0] for stored in product.save())
    end = point.detach()
    torch.testing.assert_close(end, retract(x, step))

    def moved(v):
        if transport in ("projection", "inverse_retraction"):
            return manifold.proju(end, v)
        w = torch.func.jvp(lambda u: retract(x, u), (step,), (v,))[1]
        return w * v.norm() / w.norm() if transport == "scaled" else w

    if transport == "inverse_retraction":
        torch.testing.assert_close(retract(end, -s), x)
        torch.testing.assert_close(manifold.proju(end, s), s)
    else:
        torch.testing.assert_close(s, moved(step))
    g = manifold.proju(end, point.grad)
    torch.testing.assert_close(y, g - moved(manifold.proju(x, point.grad)))
    assert slope == pytest.approx(float((g * s).sum()) / 0.5)


@pytest.mark.parametrize("seed", [20, 109, 115, 117, 124, 145])
def test_a_map_that_changes_lengths_does_not_jam_the_direction(seed):
    """From these starts ⟨s, y⟩ turns negative although the search finds positive curvature."""
    torch.manual_seed(seed)
    x, _, loss = nearest_problem("ProductManifold", torch.float64)
    assert solve(MMSB, loss, [x], max_iter=100).converged
