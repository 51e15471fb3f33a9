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


def denoiser() -> LoopTask:
    """A residual network of orthonormal layers removes noise from a photograph's patches."""
    x = photograph("china.jpg").mean(2).unfold(0, 8, 3).unfold(1, 8, 3).reshape(-1, 64)
    blocks = nn.ModuleList(
        nn.Sequential(nn.Linear(64, 96), nn.Softshrink(0.1), nn.Linear(96, 64)) for _ in range(3)
    )
    for block in blocks:
        constrain(block[0], "weight", geoopt.Stiefel())

    def loss(noisy: Tensor, clean: Tensor) -> Tensor:
        for block in blocks:
            noisy = noisy + block(noisy)
        return 100 * F.mse_loss(noisy, clean)

    return LoopTask(blocks, loss, *split(x + 0.2 * torch.randn_like(x), x), 64, 700)


def gated_language() -> LoopTask:
    """A GRU over characters, with unit embeddings and a head of unit rows."""
    net = nn.ModuleList([nn.Embedding(96, 24), nn.GRU(24, 64, batch_first=True), nn.Linear(64, 96)])
    for layer in (net[0], net[2]):
        constrain(layer, "weight", geoopt.Sphere())

    def loss(window: Tensor) -> Tensor:
        return F.cross_entropy(3 * net[2](net[1](net[0](window[:, :-1]))[0]).mT, window[:, 1:])

    return LoopTask(net, loss, *split(characters(150_000).unfold(0, 17, 17), held=800), 32, 500)


TASKS = [
    *(convolution, adding, patch_attention, tumours, topic_model),
    *(unitary_filter, denoiser, gated_language),
]
