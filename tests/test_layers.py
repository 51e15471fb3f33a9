import copy
import pickle
from functools import partial

import geoopt
import pytest
import scipy.linalg
import torch
from torch import nn

from torch_mmsb import MMSB, constrain, minimize
from torch_mmsb.manifolds import Box, FixedRank, GeneralizedStiefel, Simplex, SpecialOrthogonal

from .support import on, randn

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
    old, keys = layer.weight.detach().clone(), list(layer.state_dict())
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


def test_an_optimizer_that_was_made_before_fits_on_the_manifold():
    layer, target = nn.Linear(3, 2, bias=False), torch.randn(2, 3)
    optimizer = MMSB(layer.parameters(), max_iter=2)
    optimizer.step(lambda: (layer.weight - target).pow(4).sum())
    constrain(layer, "weight", geoopt.Sphere())
    for _ in range(20):
        optimizer.step(lambda: (layer.weight - target).square().sum())
    torch.testing.assert_close(layer.weight, NEAREST[geoopt.Sphere](target), atol=1e-3, rtol=0)


def test_constraining_one_owner_keeps_a_tie():
    model, tokens = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9, bias=False)), torch.arange(9)
    model[1].weight = model[0].weight
    constrain(model[0], "weight", geoopt.Sphere())
    MMSB(model.parameters()).step(lambda: nn.functional.cross_entropy(model(tokens), tokens))
    assert model[1].weight is model[0].weight
    torch.testing.assert_close(model[1].weight.norm(dim=1), torch.ones(9))


def test_a_tie_by_memory_and_a_hook_are_kept():
    encoder, seen = nn.Linear(5, 3), []
    decoder = nn.Parameter(encoder.weight.T)
    encoder.weight.register_hook(seen.append)
    constrain(encoder, "weight", geoopt.Sphere())(torch.ones(5)).sum().backward()
    assert torch.equal(decoder.T, encoder.weight)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (geoopt.Sphere(), (5, 3)),
        (geoopt.Stiefel(), (5, 3)),
        (geoopt.Stiefel(), (3, 5)),
        (geoopt.PoincareBall(), (5, 3)),
        (Simplex(), (5, 3)),
        (Box(0, torch.arange(1, 6) / 9), (5, 3)),
        (GeneralizedStiefel(torch.eye(4) + 1), (4, 4)),
        (geoopt.ProductManifold((geoopt.Sphere(), 3), (Box(0, 1), 2)), (5, 3)),
    ],
    ids=lambda value: getattr(value, "name", None),
)
@pytest.mark.parametrize("adam", [False, True])
def test_transpose_is_the_same_fit_of_the_transposed_weight(manifold, shape, adam):
    start, target = 0.2 * randn(*shape), 0.2 * randn(*shape)
    stored, plain = (nn.ParameterDict({"w": w.clone()}) for w in (start, start.T.contiguous()))
    constrain(stored, "w", manifold, transpose=True)
    constrain(plain, "w", manifold)
    for w, goal in ((stored.w, target), (plain.w, target.T)):
        optimizer = geoopt.optim.RiemannianAdam([w], lr=0.01) if adam else MMSB([w], max_iter=1)
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.step(torch.enable_grad()(partial(_distance, w, goal)))
    torch.testing.assert_close(stored.w.T, plain.w)
    assert stored.w.manifold.check_point_on_manifold(stored.w)


def _distance(w, goal):
    loss = (w - goal).square().sum()
    loss.backward()
    return loss


def test_distances_between_constrained_weights():
    a, b = (constrain(nn.Linear(3, 5), "weight", geoopt.Sphere(), True).weight for _ in "ab")
    torch.testing.assert_close(a.manifold.dist(a, b), (a * b).sum(0).acos())
    torch.testing.assert_close(a.manifold.expmap(a, a.manifold.logmap(a, b)), b)


@pytest.mark.parametrize(
    ("layer", "name", "words"),
    [
        (nn.Linear(3, 4), "bias", "no matrix"),
        (nn.ConvTranspose1d(3, 4, 2), "weight", "convolution"),
    ],
)
def test_transpose_needs_a_matrix(layer, name, words):
    with pytest.raises(ValueError, match=words):
        constrain(layer, name, geoopt.Sphere(), transpose=True)


@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize(
    "manifold",
    [geoopt.Sphere(), geoopt.Stiefel(), Simplex(), Box(0, 0.1), FixedRank(3), SpecialOrthogonal()],
    ids=lambda manifold: manifold.name,
)
def test_constraining_again_after_loading_changes_nothing(manifold, kind):
    saved, loaded = (nn.Linear(64, 64, dtype=kind) for _ in range(2))
    loaded.load_state_dict(constrain(saved, "weight", manifold).state_dict())
    assert torch.equal(constrain(loaded, "weight", manifold).weight, saved.weight)


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("copied", [False, True])
def test_a_manifold_that_loading_drops_comes_back(by_hand, copied):
    layer = nn.Linear(3, 2)
    if by_hand:
        layer.weight = on(geoopt.Sphere(), layer.weight.detach())
    else:
        constrain(layer, "weight", geoopt.Sphere())
    layer = copy.deepcopy(layer) if copied else layer
    layer.load_state_dict(layer.state_dict(), assign=True)
    MMSB(layer.parameters())
    assert type(layer.weight.manifold) is geoopt.Sphere
    MMSB(constrain(layer, "weight", geoopt.Euclidean()).parameters())
    assert type(layer.weight.manifold) is geoopt.Euclidean


def test_a_layer_made_in_inference_mode():
    with torch.inference_mode():
        layer = nn.Linear(3, 2)
    weight = constrain(layer, "weight", geoopt.Sphere()).weight.detach()
    torch.testing.assert_close(weight.norm(dim=1), torch.ones(2))
