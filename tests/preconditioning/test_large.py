"""Learning at the size of real layers."""

import geoopt
import pytest
import torch

from benchmarks.harness.meter import peak_bytes
from torch_mmsb import MMSB, minimize, minimize_batch

from ..support import assert_resumes_exactly, solve


def scaled_bowl(*shapes, unit=1.0):
    """Parameters at 0, and a loss with its minimum at 1 and unlike scales for rows and columns."""
    parameters = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    scales = [(torch.randn(h, 1).exp(), torch.randn(w).exp()) for *_, h, w in shapes]

    def loss():
        terms = zip(parameters, scales, strict=True)
        return unit * sum((a * b * (x - 1) ** 2).sum((-2, -1)).double() for x, (a, b) in terms)

    return parameters, loss


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_one_pair_undoes_the_scales_of_rows_and_columns(unit):
    (x,), loss = scaled_bowl((600, 600), unit=unit)
    solve(MMSB, loss, [x], preconditioner="learned", max_iter=40, tolerance_grad=0)
    assert (x - 1).abs().max() < 1e-2


def test_a_batch_of_large_problems():
    (x,), losses = scaled_bowl((2, 600, 600))
    assert minimize_batch(losses, [x], preconditioner="learned", max_iter=150).converged.all()
    assert (x - 1).abs().max() < 1e-2


@pytest.mark.full
@pytest.mark.parametrize("preconditioner", ["auto", "learned"])
def test_the_peak_stays_below_nine_copies(preconditioner):
    parameters, loss = scaled_bowl(*[(600, 600)] * 6, (3000, 64))
    optimizer = MMSB(parameters, preconditioner=preconditioner, max_iter=14, tolerance_grad=0)
    peak, _ = peak_bytes(lambda: [optimizer.step(loss) for _ in range(2)])
    assert "left_factor" in optimizer.state[parameters[0]]
    assert peak / sum(p.nbytes for p in parameters) - 1 < 9


def test_a_large_run_resumes_with_the_same_bits():
    (x,), loss = scaled_bowl((3000, 128))
    _, saved, end = assert_resumes_exactly(MMSB, x, loss, preconditioner="learned", max_iter=4)
    assert end["factor_fits"] > saved["factor_fits"] > 0


@pytest.mark.parametrize("offset", [0.0, 1.0], ids=["white", "with a common part"])
def test_a_rotation_learns_at_once_if_its_data_have_a_stiff_direction(offset):
    data, ends = torch.randn(600, 128) + offset * torch.randn(128), []
    for preconditioner in (None, "auto"):
        x = geoopt.ManifoldParameter(torch.eye(128), geoopt.Stiefel())
        stop = {"callback": lambda result: result.iterations == 9}
        loss = lambda x=x: (data @ x).pow(4).mean()  # noqa: E731
        ends.append(minimize(loss, [x], preconditioner=preconditioner, **stop).loss)
    assert ends[1] < 0.97 * ends[0] if offset else ends[1] == ends[0]
