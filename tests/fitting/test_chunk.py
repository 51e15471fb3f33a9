"""What reaches the loss, and how its values on the chunks are put together."""

import random

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F  # noqa: N812
from torch.utils.data import ConcatDataset, Dataset, TensorDataset

from torch_mmsb import fit

from ..device import AWAY, Device, send
from ..support import randn

short = pytest.mark.filterwarnings("ignore:Stopped before convergence")


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64, requires_grad=True)


def least(loss, size):
    def both(values):
        w = torch.tensor(values, requires_grad=True)
        value = loss(w)
        return value.item(), torch.autograd.grad(value, w)[0].numpy()

    options = {"ftol": 0, "gtol": 1e-9}
    return scipy.optimize.minimize(
        both, np.zeros(size), jac=True, method="L-BFGS-B", options=options
    )


def masked_mean(logits, labels):
    """Unlike `cross_entropy`, it has a NaN gradient too if there are no labels."""
    losses = F.cross_entropy(logits, labels, reduction="none")
    return losses.sum() * logits.mean().pow(0) / (labels >= 0).sum()


@pytest.mark.parametrize("mean", [F.cross_entropy, masked_mean])
@pytest.mark.parametrize("labelled", [12, 3000])
def test_a_loss_with_its_weight_is_exact(mean, labelled):
    x = randn(6000, 3)
    y = (x[:, 0] + randn(6000) > 0).long()
    y[torch.randperm(6000)[labelled:]] = -100

    def loss(w, a, b):
        return mean(a @ w.view(3, 2), b) + 0.01 * w.square().sum()

    w = zeros(6)
    result = fit(lambda a, b: (loss(w, a, b), (b >= 0).sum()), [w], (x, y), chunk_size=600)
    assert result.converged
    assert result.loss == pytest.approx(least(lambda w: loss(w, x, y), 6).fun, abs=1e-9)


def test_an_empty_chunk_with_sparse_gradients():
    table, rows = torch.nn.Embedding(2, 1, sparse=True), torch.arange(40)

    def loss(rows):
        used = rows < 2
        return ((table(rows % 2)[:, 0] - rows).square() * used).sum() / used.sum(), int(used.sum())

    assert fit(loss, table, rows, chunk_size=5).converged
    assert table.weight[:, 0].tolist() == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (lambda w: -1, ">= 0"),
        (lambda w: 0, "weight 0 for all the data"),
        (lambda w: torch.ones(3), "one number"),
        (lambda w: w.exp(), "must not depend on the parameters"),
    ],
)
def test_a_bad_weight_is_named(weight, words):
    w = zeros(1)
    with pytest.raises(ValueError, match=words):
        fit(lambda x: ((x - w).square().mean(), weight(w)), [w], randn(9))
    assert not w.any()


@short
@pytest.mark.parametrize("weighted", [False, True])
def test_reads_from_the_device_do_not_grow_with_the_chunks(weighted):
    def reads(chunk_size):
        with Device() as device:
            w, data = send(torch.zeros(2)), torch.linspace(0, 1, 2000).view(-1, 2).to(AWAY)

            def loss(x):
                mean = (x - w).square().mean()
                return (mean, (x[:, 0] >= 0).sum()) if weighted else mean

            result = fit(loss, [w], data, chunk_size=chunk_size, max_iter=1)
        assert result.iterations == 1
        return device.reads

    assert reads(20) <= reads(500) + 10


class Noise(Dataset):
    def __init__(self, draw):
        self.draw = draw

    def __len__(self):
        return 300

    def __getitem__(self, index):
        return torch.as_tensor(self.draw(), dtype=torch.float32)


@pytest.mark.parametrize("chunk_size", [None, 100])
@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn(16),
        lambda: np.random.randn(16),
        lambda: [random.gauss(0, 1) for _ in range(16)],
    ],
    ids=["torch", "numpy", "random"],
)
def test_a_data_set_and_the_loss_draw_fixed_and_independent_numbers(draw, chunk_size):
    w, state = torch.ones(1, requires_grad=True), np.random.get_state()[1].copy()

    def loss(x):
        return (w * x - torch.randn_like(x)).square().mean()

    assert fit(loss, [w], Noise(draw), chunk_size=chunk_size).converged
    assert abs(w.item()) < 0.06
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize("chunk_size", [None, 8])
@pytest.mark.parametrize(
    "form",
    [
        lambda z, x: (z, x),
        lambda z, x: (z[:], x),
        lambda z, x: ConcatDataset([TensorDataset(z, x)]),
    ],
    ids=["itself", "view", "Dataset"],
)
def test_a_parameter_among_the_data_is_fitted(form, chunk_size):
    x, z = randn(20, 2), zeros(20, 2)
    fit(lambda z, x: (2 * z - x).square().mean(), [z], form(z, x), chunk_size=chunk_size)
    torch.testing.assert_close(z, x / 2)


@pytest.mark.parametrize("chunk_size", [None, 20])
@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.exp(), lambda x: list(x.exp())])
def test_other_data_that_require_a_gradient_come_as_leaves(form, chunk_size):
    points, w = torch.rand(50, dtype=torch.float64, requires_grad=True), zeros(2)

    def loss(x):
        assert x.is_leaf
        (slope,) = torch.autograd.grad((w[0] * x + w[1] * x**2).sum(), x, create_graph=True)
        return (slope - 1 - 4 * x).square().mean()

    fit(loss, [w], form(points), chunk_size=chunk_size)
    assert w.tolist() == pytest.approx([1, 2], abs=1e-4)
    assert points.grad is None


def test_targets_that_the_model_made_are_constants():
    w = torch.ones(1, requires_grad=True)
    fit(lambda y: (w - y).square().mean(), [w], (w * torch.full((9,), 3.0)).square())
    assert w.item() == pytest.approx(9)


def test_the_loss_may_change_what_it_gets():
    data, w = {"x": torch.ones(9), "y": torch.ones(9)}, torch.zeros(1, requires_grad=True)
    fit(lambda rows: (w * rows.pop("x") - rows["y"].mul_(3)).square().mean(), [w], data)
    assert w.item() == pytest.approx(3)
    assert data["y"].sum() == 9
