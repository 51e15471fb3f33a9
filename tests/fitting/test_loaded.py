"""Data and batches that are not as plain as they look."""

import random
from collections.abc import MutableMapping
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_mmsb import fit
from torch_mmsb.closure.replay import TorchState

from ..device import AWAY, Device, send


class Record(MutableMapping):
    """A shallow copy of it shares its store."""

    def __init__(self, **store):
        self.store = store

    def __getitem__(self, key):
        return self.store[key]

    def __setitem__(self, key, value):
        self.store[key] = value

    def __delitem__(self, key):
        del self.store[key]

    def __iter__(self):
        return iter(self.store)

    def __len__(self):
        return len(self.store)


@pytest.mark.parametrize("kind", [SimpleNamespace, Record, dict])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_loss_that_changes_its_batch_gets_a_fresh_one_at_each_call(kind, in_place):
    model = nn.Linear(1, 1, bias=False)

    def loss(batch):
        columns = vars(batch) if kind is SimpleNamespace else batch
        columns["x"] = columns["x"].data.div_(2) if in_place else columns["x"] / 2
        return F.mse_loss(model(columns["x"]), columns["y"])

    fit(
        loss,
        model,
        torch.randn(50, 1),
        collate_fn=lambda r: kind(x=torch.stack(r), y=torch.stack(r)),
    )
    assert model.weight.item() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("arrange", "predict"),
    [
        (
            lambda x, y: dict(pd.DataFrame(np.c_[x, y])),
            lambda w, c: w[0] * c[0] + w[1] * c[1] - c[2],
        ),
        (lambda x, y: {0: x, "y": y}, lambda w, c: c[0] @ w - c["y"]),
        (lambda x, y: (scipy.sparse.dok_matrix(x), y), lambda w, x, y: x @ w - y),
        (lambda x, y: (x, scipy.sparse.coo_array(y)), lambda w, x, y: x @ w - y),
    ],
    ids=["numbered table", "mixed keys", "DOK matrix", "sparse vector"],
)
def test_forms_that_look_like_others(arrange, predict):
    x, w = np.random.default_rng(0).normal(size=(30, 2)), torch.zeros(2).double().requires_grad_()
    fit(lambda *columns: predict(w, *columns).square().mean(), [w], arrange(x, x @ [1.0, 2.0]))
    assert w.tolist() == pytest.approx([1, 2])


class Scaling(DataLoader):
    factor = 1

    def __iter__(self):
        return ((x / self.factor, y) for x, y in super().__iter__())


def accelerated(loader):
    from accelerate.data_loader import prepare_data_loader

    return prepare_data_loader(loader)


@pytest.mark.parametrize(
    "wrap", [lambda loader: loader, pytest.param(accelerated, marks=pytest.mark.full)]
)
def test_a_loader_whose_own_iter_changes_nothing_is_taken(wrap):
    x, model, generator = torch.randn(50, 1), nn.Linear(1, 1, bias=False), torch.Generator()
    loader = wrap(Scaling(TensorDataset(x, 3 * x), 25, shuffle=True, generator=generator))
    state = generator.get_state()
    fit(lambda x, y: F.mse_loss(model(x), y), model, loader)
    assert model.weight.item() == pytest.approx(3, rel=1e-3)
    assert torch.equal(state, generator.get_state())


def test_a_loader_that_changes_its_batches_is_refused():
    x, model = torch.randn(50, 1), nn.Linear(1, 1)
    loader = Scaling(TensorDataset(x, x), 25)
    loader.factor = 10
    with pytest.raises(ValueError, match=r"Scaling changes its batches in an __iter__"):
        fit(lambda x, y: F.mse_loss(model(x), y), model, loader)


@pytest.mark.filterwarnings("ignore:Stopped before")
def test_a_weighted_loss_may_give_a_parameter_no_gradient():
    class Passing(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x, scale: x * 1)
        backward = staticmethod(lambda ctx, gradient: (gradient, None))

    with Device():
        w, scale, x = send(torch.ones(3)), send(torch.ones(1)), torch.randn(20, 3).to(AWAY)
        loss = lambda x: ((Passing.apply(x, scale) - w).square().mean(), x.isfinite().sum())  # noqa: E731
        fit(loss, [w, scale], x)
        torch.testing.assert_close(w.detach().cpu(), x.mean(0).cpu())


@pytest.mark.parametrize("fatal_call", range(1, 9))
def test_ctrl_c_while_the_generators_are_switched_leaves_their_state(fatal_call, monkeypatch):
    calls, set_states = [], TorchState.restore

    def interrupted(self):
        calls.append(self)
        if len(calls) % 2 or len(calls) != fatal_call:  # Before a restoring, or after a seeding.
            set_states(self)
        if len(calls) == fatal_call:
            raise KeyboardInterrupt

    def draws():
        return torch.rand(1).item(), random.random(), np.random.rand()

    def seed():
        torch.manual_seed(1), random.seed(1), np.random.seed(1)

    w = torch.zeros(1, requires_grad=True)
    monkeypatch.setattr(TorchState, "restore", interrupted)
    seed()
    with pytest.raises(KeyboardInterrupt):
        fit(lambda x: (x - w).square().mean(), [w], [1.0, 2.0], collate_fn=torch.tensor)
    found = draws()
    seed()
    assert found == draws()
