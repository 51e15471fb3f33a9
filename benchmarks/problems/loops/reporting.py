"""Models that had no part in the choice of the defaults."""

import geoopt
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn.datasets import load_breast_cancer
from torch import Tensor, nn

from torch_mmsb import constrain, manifolds

from .task import LoopTask, characters, digits, photograph, split


def convolution() -> LoopTask:
    """Orthonormal filters and filters of unit norm, with batch norm."""
    first = nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU()
    net = nn.Sequential(*first, nn.Conv2d(8, 24, 3), nn.ReLU(), nn.Flatten(), nn.Linear(384, 10))
    constrain(net[0], "weight", geoopt.Stiefel())
    constrain(net[3], "weight", geoopt.Sphere())
    x, y = digits(20)
    data = split(x.view(-1, 1, 8, 8), y)
    return LoopTask(net, lambda x, y: F.cross_entropy(net(x), y), *data, 64, 600)


def factorization() -> LoopTask:
    """A photograph's pixels from free vectors for its rows and unit vectors for its columns."""
    image = photograph("flower.jpg").mean(2)[::2, ::2]
    rows, columns = torch.cartesian_prod(*map(torch.arange, image.shape)).T
    net = nn.ModuleList(nn.Embedding(count, 12) for count in image.shape)
    net[0].weight.data *= 0.1
    constrain(net[1], "weight", geoopt.Sphere())

    def loss(rows: Tensor, columns: Tensor, pixels: Tensor) -> Tensor:
        return F.mse_loss((net[0](rows) * net[1](columns)).sum(1), pixels)

    return LoopTask(net, loss, *split(rows, columns, 10 * image.flatten()), 256, 1000)


def adding() -> LoopTask:
    """An orthogonal recurrent network adds the two marked numbers among fifty."""
    cell = nn.RNN(2, 32, nonlinearity="relu", batch_first=True)
    net = nn.ModuleDict({"cell": cell, "head": nn.Linear(32, 1)})
    nn.init.eye_(cell.weight_hh_l0)
    constrain(cell, "weight_hh_l0", geoopt.Stiefel())
    numbers = torch.rand(12_000, 50)
    marks = (torch.rand_like(numbers).argsort(1) < 2).float()
    sums = (numbers * marks).sum(1) + 0.1 * torch.randn(len(numbers))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.mse_loss(net.head(cell(x)[1][0])[:, 0], y)

    return LoopTask(net, loss, *split(torch.stack([numbers, marks], 2), sums), 32, 800)


def patch_attention() -> LoopTask:
    """A transformer over a digit's patches, with norms after its blocks and a cosine head."""
    net = nn.ModuleDict(
        {
            "patches": constrain(nn.Linear(8, 32), "weight", geoopt.Stiefel()),
            "places": nn.Embedding(8, 32),
            "blocks": nn.Sequential(
                *(nn.TransformerEncoderLayer(32, 4, 64, 0.0, batch_first=True) for _ in range(2))
            ),
            "head": constrain(nn.Linear(32, 10, bias=False), "weight", geoopt.Sphere()),
        }
    )

    def loss(x: Tensor, y: Tensor) -> Tensor:
        tokens = net.blocks(net.patches(x.view(-1, 8, 8)) + net.places.weight)
        return F.cross_entropy(12 * net.head(F.normalize(tokens.mean(1))), y)

    return LoopTask(net, loss, *split(*digits(12)), 48, 600)


def tumours() -> LoopTask:
    """Noisy copies of the breast cancer data in their own units, from 0.001 to 4000."""
    x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    x, y = x.float().repeat(30, 1), y.repeat(30)
    x += 0.7 * x.std(0) * torch.randn_like(x)
    net = nn.Sequential(nn.Linear(30, 24), nn.GELU(), nn.Linear(24, 2))
    constrain(net[2], "weight", geoopt.Sphere())
    return LoopTask(net, lambda x, y: F.cross_entropy(net(x), y), *split(x, y), 64, 800)


def topic_model() -> LoopTask:
    """Each pair of characters is a mixture of twelve topics, which are probability vectors."""
    net = nn.ParameterDict({"logits": torch.randn(96, 12) / 10})
    net["topics"] = (torch.randn(12, 96) / 4).softmax(1)
    constrain(net, "topics", manifolds.Simplex())

    def loss(pairs: Tensor) -> Tensor:
        chances = net.logits[pairs[:, 0]].softmax(1) * net.topics.T[pairs[:, 1]]
        return -(chances.sum(1) + 1e-4).log().mean()

    return LoopTask(net, loss, *split(characters(60_000).unfold(0, 2, 1)), 256, 600)


def unitary_filter() -> LoopTask:
    """Two unitary layers with a nonlinear phase between them learn those of a teacher."""
    group = manifolds.Unitary()
    net, teacher = (
        nn.ParameterList(geoopt.ManifoldParameter(group.random(16, 16), group) for _ in range(2))
        for _ in range(2)
    )

    def transmit(layers: nn.ParameterList, x: Tensor) -> Tensor:
        h = x @ layers[0]
        return (h * (0.3j * h.abs().square()).exp()) @ layers[1]

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return (transmit(net, x) - y).abs().square().mean()

    x = torch.randn(12_000, 16, dtype=torch.complex64)
    y = transmit(teacher, x).detach() + 0.1 * torch.randn_like(x)
    return LoopTask(net, loss, *split(x, y), 64, 600)


TASKS = [convolution, factorization, adding, patch_attention, tumours, topic_model, unitary_filter]
