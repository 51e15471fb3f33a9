"""The path that a GPU takes, on a stand-in device."""

from itertools import pairwise

import pytest
import torch

from torch_mmsb import MMSB, minimize

from ..device import AWAY, Device, send
from ..manifolds.cases import CASES, COMPLEX, random_parameter
from ..support import Model, solve

# The stand-in has no lazy conjugation and no forward mode.
NAMES = sorted(CASES.keys() - COMPLEX - {"Positive", "PositiveWithLog", "PolarFrames"})


@pytest.mark.parametrize("preconditioner", [None, "learned"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.full
def test_no_devices_are_mixed_and_transfers_are_few(name, method, preconditioner):
    start, answer = random_parameter(name), random_parameter(name).detach()
    weights = 1 + 30 * torch.rand(start.shape, dtype=torch.float64)
    options = {"max_iter": 12, "preconditioner": preconditioner}
    with Device() as device:
        x, target, scales = send(start), answer.to(AWAY), weights.to(AWAY)
        result = solve(method, lambda: (scales * (x - target).square()).sum(), [x], **options)
        found = x.detach().cpu()
    solve(method, lambda: (weights * (start - answer).square()).sum(), [start], **options)
    torch.testing.assert_close(found, start.detach(), rtol=0, atol=1e-5)
    most = 25 if name == "BirkhoffPolytope" else 20  # Its retraction iterates.
    assert 0 < device.reads <= most * result.evaluations
    assert device.uploads <= 9 * result.evaluations


def test_reads_do_not_grow_with_the_count_of_tensors():
    def reads(count):
        with Device() as device:
            rows = [send(random_parameter("Oblique")) for _ in range(count)]
            rows += [send(torch.ones(3 + i).double()) for i in range(count)]
            after_first = []

            def loss():
                after_first.append(device.reads)
                return sum((x - 0.3).pow(4).sum() for x in rows)

            solve(MMSB, loss, rows, max_iter=6)
        return max(b - a for a, b in pairwise(after_first[1:]))

    assert reads(30) == reads(3) <= 3


def test_a_stalled_run_is_examined_on_the_device():
    with Device():
        x, y = send(torch.randn(5)), torch.randn(3, requires_grad=True)  # Beside a CPU parameter.
        result = minimize(
            lambda: 1e3 * ((x - 0.1).cosh().sum().cpu() + (y - 3).cosh().sum()),
            [x, y],
            tolerance_grad=0,
        )
    assert result.converged
    assert result.loss == pytest.approx(8e3)


@pytest.mark.parametrize("preconditioner", [None, "learned"])
def test_the_default_device_plays_no_part(method, preconditioner):
    model, reference = Model(dtype=torch.float32), Model(dtype=torch.float32)
    options = {"preconditioner": preconditioner, "tolerance_grad": 0}
    solve(method, reference.loss, reference.parameters(), **options)
    with torch.device("meta"):
        solve(method, model.loss, model.parameters(), **options)
    assert torch.equal(model.values(), reference.values())
