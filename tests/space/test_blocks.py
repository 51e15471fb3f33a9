"""NumPy views, slabs and stacks give the iterates of plain torch."""

import geoopt
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_mmsb import MMSB
from torch_mmsb.arrays import ops
from torch_mmsb.space.product import Product
from torch_mmsb.space.transports import TRANSPORTS

from ..support import on, randn, solve


def fit(method, transport, curved):
    torch.manual_seed(0)
    parameters = [
        on(geoopt.Sphere(), randn(50)),
        on(geoopt.Sphere(), randn(1, 9, 4)),
        on(geoopt.Stiefel(), randn(20, 3)),
        on(geoopt.Stiefel(), randn(5, 4, 2)),
        on(geoopt.PoincareBall() if curved else geoopt.Euclidean(), 0.1 * randn(12, 2)),
        randn(30).requires_grad_(),
        randn().requires_grad_(),
        *(on(geoopt.Sphere(), randn(2, 3)) for _ in range(4)),
    ]
    target = 0.2 * randn(sum(p.numel() for p in parameters))

    def values():
        return torch.cat([p.flatten() for p in parameters])

    optimizer = method(parameters, max_iter=4, transport=transport)
    for _ in range(2):
        optimizer.step(lambda: (values() - target).cosh().sum())
    assert optimizer.result.iterations == 8
    return values().detach(), Product(parameters, transport).blocks


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("curved", [False, True])
def test_fast_paths_agree_with_the_plain_one(method, transport, curved, resize):
    fast, fast_blocks = fit(method, transport, curved)
    assert any(block.stacked for block in fast_blocks)
    assert any(block.ops is ops.NumpyOps for block in fast_blocks)

    resize(numpy_entries=0)
    resize(least_stack=100)
    plain, plain_blocks = fit(method, transport, curved)
    assert all(block.ops is ops.TorchOps and not block.stacked for block in plain_blocks)
    torch.testing.assert_close(fast, plain, rtol=0, atol=1e-10)

    resize(slab=16)
    resize(long_row=8)
    cut, cut_blocks = fit(method, transport, curved)
    assert len(cut_blocks) > len(plain_blocks)
    torch.testing.assert_close(cut, plain, rtol=0, atol=1e-10)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.largest = self.reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.largest = max([self.largest, *sizes])
        self.reads += function is torch.ops.aten._local_scalar_dense.default
        return result


def test_tall_frame_forms_no_square_matrix_and_reads_few_scalars():
    x, target = on(geoopt.Stiefel(), randn(2000, 3)), randn(2000, 3)
    rows = on(geoopt.Sphere(), randn(2000, 3))
    with Watch() as watch:
        result = solve(MMSB, lambda: (x * rows - target).cosh().sum(), [x, rows], max_iter=30)
    assert result.iterations == 30
    assert watch.largest <= 3 * (x.numel() + rows.numel())
    assert watch.reads <= 5 * result.evaluations


def test_a_very_long_float32_vector_keeps_its_norm():
    x, target = on(geoopt.Sphere(), randn(3_000_000)), torch.randn(3_000_000)
    x.data = x.data.float()
    solve(MMSB, lambda: (x * target).sum(), [x], max_iter=3)
    assert x.detach().double().norm().item() == pytest.approx(1, abs=1e-6)
