"""What the QR retraction costs, and how well it keeps to the manifold."""

import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.harness.meter import peak_bytes
from torch_mmsb.manifolds.grassmann import GrassmannKernel
from torch_mmsb.manifolds.kernel import Move
from torch_mmsb.manifolds.stiefel import StiefelKernel


def aimed_move(kernel, normal, t):
    x = torch.linalg.qr(torch.randn(normal.shape, dtype=torch.float64)).Q.float()
    kernel.tangent(x, normal, normal)
    return Move(x, normal / normal.norm(), t, torch.empty_like(x))


@pytest.mark.parametrize("shape", [(400, 100), (300, 12, 4)])
def test_a_long_step_that_is_spread_out_takes_one_pass(shape):
    kernel, work = StiefelKernel(geoopt.Stiefel()), {}
    for t in (1.0, 8.0, 200.0):
        move = aimed_move(kernel, torch.randn(shape), t)
        with FlopCounterMode(display=False) as counter:
            assert torch.as_tensor(kernel.retract(move)).all()
        work[t] = counter.get_total_flops()
    product = 2 * move.x.numel() * shape[-1]
    assert work[8.0] <= work[1.0] + product <= work[200.0] - 2 * product


@pytest.mark.parametrize("kind", [StiefelKernel, GrassmannKernel])
@given(st.integers(0, 999), st.integers(1, 24), st.floats(0, 2.3))
def test_a_step_of_any_rank_and_length_ends_on_the_manifold(kind, seed, rank, exponent):
    torch.manual_seed(seed)
    kernel = kind(geoopt.Stiefel())
    move = aimed_move(kernel, torch.randn(60, rank) @ torch.randn(rank, 24), 10**exponent)
    assert torch.as_tensor(kernel.retract(move)).all()
    y = move.y.double()
    assert (y.T @ y - torch.eye(24)).abs().max() < 64 * torch.finfo(torch.float32).eps


def test_a_wide_frame_keeps_no_product_for_each_of_its_bands():
    x = torch.eye(3000, 700)
    peak, _ = peak_bytes(lambda: StiefelKernel(geoopt.Stiefel()).violation(x))
    assert peak < 4 * 700 * 700 * x.element_size()
