"""Input past a stated limit is refused before it costs memory or time."""

import itertools

import geoopt
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, Sampler

from torch_mmsb import MMSB, RiemannianLBFGS, RiemannianSOAP, constrain, fit, manifolds, minimize


class Endless(Sampler):
    def __len__(self):
        return 100

    def __iter__(self):
        for count in itertools.count():
            assert count < 1000
            yield count % 100


@pytest.mark.parametrize(
    ("sampler", "words"),
    [(Endless(), "past its length"), (RandomSampler(range(100), True, 10**12), "limit is 100")],
)
def test_an_endless_sampler(sampler, words):
    w, loader = (
        torch.zeros(3, requires_grad=True),
        DataLoader(torch.ones(100, 3), 8, sampler=sampler),
    )
    with pytest.raises(ValueError, match=words):
        fit(lambda x: (x - w).square().mean(), [w], loader)


def test_a_huge_history():
    w = torch.zeros(1000, requires_grad=True)
    with pytest.raises(ValueError, match=r"history_size.*4096"):
        minimize(w.sum, [w], method=RiemannianLBFGS, history_size=10**9)


@pytest.mark.parametrize(
    "manifold",
    [
        *(geoopt.Stiefel(), geoopt.SymmetricPositiveDefinite(), geoopt.BirkhoffPolytope()),
        *(manifolds.Grassmann(), manifolds.SpecialOrthogonal(), manifolds.FixedRank(3)),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_a_huge_matrix(manifold):
    layer = nn.Module()
    layer.weight = nn.Parameter(torch.zeros(()).expand(10**5, 10**5))
    with pytest.raises(ValueError, match="too large"):
        constrain(layer, "weight", manifold)
    layer.weight.manifold = manifold
    for optimizer in (MMSB, RiemannianSOAP):
        with pytest.raises(ValueError, match="too large"):
            optimizer(layer.parameters())


def test_a_huge_random_point():
    with pytest.raises(ValueError, match="too large"):
        manifolds.Unitary().random(10**6, 10**6)


def test_constraining_many_layers_lists_the_model_once(monkeypatch):
    model, listings = nn.Sequential(*(nn.Linear(2, 2) for _ in range(50))), []
    listed = model.named_parameters
    monkeypatch.setattr(model, "named_parameters", lambda **o: listings.append(1) or listed(**o))
    for index in range(50):
        constrain(model, f"{index}.weight", geoopt.Sphere())
    assert len(listings) == 1
