"""Seeded runs of many widths, batches, starts and lengths. None may end clearly worse off."""

import copy
import itertools
import random

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import RiemannianSOAP

from .support import train

CLASSES = 10
STARTS = ("random", "zero", "identity", "trained", "optimal")
GRID = list(
    itertools.product((4, 32, 128, 256), (1, 4, 32, 256), (3, 30, 300, 1500), (True, False))
)


def cases(count, seed):
    """For each start, a sample of the grid without its slowest corner."""
    affordable = [case for case in GRID if case[0] * case[2] < 100_000]
    sample = random.Random(seed).sample
    return [(start, *case) for start in STARTS for case in sample(affordable, count)]


def teacher_and_student(start, width):
    def network():
        layers = nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width), nn.LayerNorm(width)
        return nn.Sequential(*layers, nn.Linear(width, CLASSES))

    teacher = network().requires_grad_(False)
    teacher[-1].weight *= 4
    student = copy.deepcopy(teacher) if start in ("trained", "optimal") else network()
    if start == "zero":
        nn.init.zeros_(student[-1].weight), nn.init.zeros_(student[-1].bias)
    if start == "identity":
        nn.init.eye_(student[0].weight), nn.init.eye_(student[2].weight)
    if start == "trained":
        teacher[-1].bias += 0.5 * torch.randn(CLASSES)
    return teacher, student.requires_grad_()


def excess_before_and_after(start, width, batch, steps, knows_length):
    """The expected loss over that of the teacher, from whose odds the labels are drawn."""
    teacher, student = teacher_and_student(start, width)
    held_out = torch.randn(2000, width)

    def loss(_):
        x = torch.randn(batch, width)
        return F.cross_entropy(student(x), teacher(x).softmax(1).multinomial(1)[:, 0])

    @torch.no_grad()
    def excess():
        odds = teacher(held_out).softmax(1)
        return F.kl_div(student(held_out).log_softmax(1), odds, reduction="batchmean").item()

    before = excess()
    optimizer = RiemannianSOAP(student.parameters(), total_steps=steps if knows_length else None)
    train(optimizer, loss, steps)
    return before, excess()


@pytest.mark.parametrize(
    ("start", "width", "batch", "steps", "knows_length"),
    cases(6, seed=0) + [pytest.param(*case, marks=pytest.mark.full) for case in cases(24, seed=1)],
)
@pytest.mark.full
def test_no_run_ends_clearly_worse_than_it_began(start, width, batch, steps, knows_length):
    before, after = excess_before_and_after(start, width, batch, steps, knows_length)
    assert after < 1.05 * before + 0.05  # The teacher's own loss is above 1.
    if start in ("random", "zero", "identity") and steps >= 300 and batch * steps > 30 * width:
        assert after < 0.6 * before
