import copy
import pickle

import geoopt
import pytest
import scipy.linalg
import torch
from torch import nn

from torch_mmsb import MMSB, constrain, minimize

LAYERS = {
    "wide": lambda: nn.Linear(7, 3),
    "tall": lambda: nn.Linear(3, 7),
    "embedding": lambda: nn.Embedding(6, 4),
    "conv1d": lambda: nn.Conv1d(3, 4, 2),
    "conv2d": lambda: nn.Conv2d(2, 4, 3),
    "channels last": lambda: nn.Conv2d(2, 4, 3).to(memory_format=torch.channels_last),
    "tall conv": lambda: nn.Conv2d(1, 6, 2),
}
NEAREST = {
    geoopt.Sphere: lambda matrix: nn.functional.normalize(matrix, dim=1),
    geoopt.Stiefel: lambda matrix: torch.from_numpy(scipy.linalg.polar(matrix)[0]),
}


def rows(weight):
    return weight.detach().flatten(1)


@pytest.mark.parametrize("manifold", NEAREST)
@pytest.mark.parametrize("name", LAYERS)
def test_nearest_point_then_a_fit(name, manifold, dtype):
    layer = LAYERS[name]().to(dtype)
    old, keys = layer.weight, list(layer.state_dict())
    assert constrain(layer, "weight", manifold()) is layer
    new = layer.weight
    assert isinstance(new, geoopt.ManifoldParameter)
    assert (new.shape, new.dtype, new.stride()) == (old.shape, dtype, old.stride())
    assert list(layer.state_dict()) == keys
    torch.testing.assert_close(rows(new), NEAREST[manifold](rows(old)))

    layer = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    target = torch.randn_like(old)
    assert minimize(lambda: (layer.weight - target).square().sum(), layer).converged
    expected = NEAREST[manifold](rows(target))
    torch.testing.assert_close(rows(layer.weight), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("manifold", [geoopt.Sphere, geoopt.EuclideanStiefel, geoopt.Stiefel])
@pytest.mark.parametrize("name", ["wide", "conv2d"])
def test_geoopts_optimizers_work_on_the_result(name, manifold):
    weight = constrain(LAYERS[name](), "weight", manifold()).weight
    optimizer, start = geoopt.optim.RiemannianAdam([weight], lr=0.05), weight.sum().item()
    for _ in range(10):
        optimizer.zero_grad()
        weight.sum().backward()
        optimizer.step()
    assert weight.sum() < start - 0.1
    assert weight.manifold.check_point_on_manifold(weight)


def test_dotted_names_ties_and_frozen_weights():
    model = nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 5)).requires_grad_(False)
    model[1].weight = model[0].weight
    constrain(model, "1.weight", geoopt.PoincareBall(learnable=True))
    assert model[0].weight is model[1].weight
    assert not model[0].weight.requires_grad
    assert model[0].weight.norm(dim=1).max() < 1


@pytest.mark.parametrize(
    ("layer", "name", "manifold", "words"),
    [
        (nn.Linear(3, 4), "bias", geoopt.Stiefel(), r"shape \(4,\)"),
        (nn.Linear(3, 4), "weight", geoopt.SymmetricPositiveDefinite(), r"\(4, 3\).*square"),
        (nn.Linear(3, 4), "weight", geoopt.BirkhoffPolytope(), r"shape \(4, 3\)"),
        (nn.Linear(1, 4), "weight", geoopt.Sphere(), r"shape \(4, 1\)"),
        (nn.Linear(3, 3), "weight", geoopt.UpperHalf(), "complex"),
        (nn.Embedding(4, 3, padding_idx=0), "weight", geoopt.Sphere(), "zero row"),
        (nn.Linear(3, 4), "weights", geoopt.Sphere(), "It has: weight, bias"),
        (nn.LazyLinear(3), "weight", geoopt.Sphere(), "no values yet"),
    ],
)
def test_errors_leave_the_layer_alone(layer, name, manifold, words):
    before = list(layer.parameters())
    with pytest.raises(ValueError, match=words):
        constrain(layer, name, manifold)
    assert all(a is b for a, b in zip(before, layer.parameters(), strict=True))


def test_a_class_is_not_a_manifold():
    with pytest.raises(TypeError, match="instance"):
        constrain(nn.Linear(2, 2), "weight", geoopt.Sphere)


def test_constraining_after_the_optimizer_is_made_is_pointed_out():
    layer = nn.Linear(3, 2)
    optimizer = MMSB(layer.named_parameters())
    constrain(layer, "weight", geoopt.Sphere())
    with pytest.warns(UserWarning, match="'weight'.*Call constrain first"):
        optimizer.step(lambda: layer(torch.ones(3)).square().sum())
