"""On a device, the work between two calls grows neither with entries nor with tensors."""

import sys

import geoopt
import pytest
import torch

from benchmarks.device_work import work_between_calls
from torch_mmsb import selfcheck


def most(starts, **options):
    return [max(column) for column in zip(*work_between_calls(starts, **options), strict=True)]


def frames(*shapes):
    return [geoopt.ManifoldParameter(geoopt.Stiefel().random(*shape)) for shape in shapes]


@pytest.mark.parametrize("preconditioner", [None, "learned"])
def test_operations_do_not_grow_with_entries(preconditioner):
    small, large = (most([torch.randn(n, 600)], preconditioner=preconditioner) for n in (600, 2400))
    assert large[0] <= 1.5 * small[0]


def test_reads_do_not_grow_with_frames():
    assert most(frames(*[(100 + i, 100 + i) for i in range(6)], (50, 4), (60, 4)))[1] <= 4


def test_tensors_of_one_shape_share_their_operations():
    operations, reads = most(frames(*[(40, 8)] * 50) + [torch.randn(40) for _ in range(50)])
    assert operations <= 200
    assert reads <= 4


@pytest.mark.parametrize(("device", "code"), [("cpu", 0), ("nowhere", 1)])
def test_the_check_of_a_users_device(device, code, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["selfcheck", device])
    assert selfcheck.main() == code
    assert ("FAILED" in capsys.readouterr().out) == bool(code)
