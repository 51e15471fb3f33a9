"""A line search in a loop over batches warns when it forgets, and only then."""

import copy
import warnings

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import constrain
from torch_mmsb.optim.forgetting import Forgetting


def loop(method, batch_size, head=None):
    """The warnings of 30 steps of a cosine head, and its weights."""
    torch.manual_seed(0)
    labels = torch.randint(10, (8192,))
    features = torch.randn(10, 48)[labels] + 3 * torch.randn(8192, 48)
    head = head or constrain(nn.Linear(48, 10, bias=False), "weight", geoopt.Sphere())
    optimizer = method(head.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in torch.randint(8192, (30, batch_size)):
            optimizer.step(
                lambda r=rows: F.cross_entropy(16 * head(F.normalize(features[r])), labels[r])
            )
    return [str(w.message) for w in caught if "forgets" in str(w.message)], head.weight


def test_small_batches_get_one_warning_that_changes_no_iterate(method, monkeypatch):
    head = constrain(nn.Linear(48, 10, bias=False), "weight", geoopt.Sphere())
    (message,), weight = loop(method, 32, copy.deepcopy(head))
    assert "RiemannianSOAP" in message
    assert "torch_mmsb.fit" in message
    monkeypatch.setattr(Forgetting, "shows_after", lambda *_: False)
    assert torch.equal(weight, loop(method, 32, head)[1])


def test_large_batches_get_none(method):
    assert not loop(method, 4096)[0]


@pytest.mark.parametrize(
    "steps",
    [
        [(0.5**k, 0.5 ** (k + 1)) for k in range(40)],
        [(0.5**k, 0.8 * 0.5**k) for k in range(40)],
        [(2.0**k, 0.9 * 2.0**k) for k in range(40)],
    ],
    ids=["one loss", "another block gains in between", "a penalty that grows"],
)
def test_other_loops_get_none(steps):
    forgetting = Forgetting()
    assert not any(forgetting.shows_after(*step) for step in steps)
