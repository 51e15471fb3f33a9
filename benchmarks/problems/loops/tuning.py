"""The models on which the defaults were chosen."""

from collections import Counter
from pydoc_data.topics import topics

import geoopt
import torch
import torch.nn.functional as F  # noqa: N812
from torch import Tensor, nn

from torch_mmsb import constrain

from .task import LoopTask, characters, digits, photograph, split


def classifier() -> LoopTask:
    """Two orthonormal layers under unit class vectors."""
    hidden = nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 48), nn.ReLU()
    net = nn.Sequential(*hidden, nn.Linear(48, 10, bias=False))
    for index, manifold in ((0, geoopt.Stiefel()), (2, geoopt.Stiefel()), (4, geoopt.Sphere())):
        constrain(net[index], "weight", manifold)
    return LoopTask(net, lambda x, y: F.cross_entropy(8 * net(x), y), *split(*digits(20)), 64, 1000)


def autoencoder() -> LoopTask:
    """A top-k sparse autoencoder of a photograph's patches, with unit atoms."""
    x = photograph("china.jpg").unfold(0, 6, 3).unfold(1, 6, 3).reshape(-1, 108)
    net = nn.ModuleDict({"encoder": nn.Linear(108, 256), "atoms": nn.Embedding(256, 108)})
    constrain(net.atoms, "weight", geoopt.Sphere())
    net.encoder.weight.data = 0.3 * net.atoms.weight.detach().as_subclass(Tensor)

    def loss(x: Tensor) -> Tensor:
        code = net.encoder(x)
        top = code.topk(12)
        sparse = torch.zeros_like(code).scatter(1, top.indices, top.values)
        return (sparse @ net.atoms.weight - x).square().sum(1).mean()

    return LoopTask(net, loss, *split(x - x.mean(0)), 128, 800)


def language() -> LoopTask:
    """The next character from the last twelve, with every weight's rows on the sphere."""
    first = nn.Embedding(96, 16), nn.Flatten(), nn.Linear(192, 128), nn.LayerNorm(128), nn.GELU()
    net = nn.Sequential(
        *first, nn.Linear(128, 128), nn.LayerNorm(128), nn.GELU(), nn.Linear(128, 96)
    )
    for index in (0, 2, 5, 8):
        constrain(net[index], "weight", geoopt.Sphere())

    def loss(window: Tensor) -> Tensor:
        return F.cross_entropy(2 * net(window[:, :12]), window[:, 12])

    return LoopTask(net, loss, *split(characters(150_000).unfold(0, 13, 1)), 128, 1000)


def _digit_reader(pixels: int, steps: int) -> LoopTask:
    cell = nn.RNN(pixels, 48, nonlinearity="relu", batch_first=True)
    net = nn.ModuleDict({"cell": cell, "head": nn.Linear(48, 10)})
    constrain(cell, "weight_hh_l0", geoopt.Stiefel())

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(net.head(cell(x.view(len(x), -1, pixels))[1][0]), y)

    return LoopTask(net, loss, *split(*digits(20)), 64, steps)


def recurrent() -> LoopTask:
    """An orthogonal recurrent network that reads a digit four pixels at a time."""
    return _digit_reader(4, 600)


def long_recurrent() -> LoopTask:
    """The same, one pixel at a time."""
    return _digit_reader(1, 600)


def copying() -> LoopTask:
    """An orthogonal recurrent network repeats five symbols after a pause of forty steps."""
    net = nn.ModuleDict(
        {
            "symbols": nn.Embedding(10, 48),
            "cell": constrain(nn.Linear(48, 48, bias=False), "weight", geoopt.Stiefel()),
            "head": nn.Linear(48, 8),
        }
    )
    net.symbols.weight.data *= 0.1

    def loss(symbols: Tensor, noisy: Tensor) -> Tensor:
        pause = F.pad(F.pad(symbols, (0, 40), value=8), (0, 5), value=9)
        states = [torch.zeros(len(symbols), 48)]
        for given in net.symbols(pause).unbind(1):
            states.append(F.softshrink(net.cell(states[-1]) + given, 0.01))
        return F.cross_entropy(net.head(torch.stack(states[-5:], 1)).mT, noisy)

    symbols = torch.randint(8, (22_000, 5))
    # Some wrong targets keep the least loss away from zero, where ratios would mean little.
    noisy = torch.where(torch.rand(symbols.shape) < 0.02, symbols.roll(1, 0), symbols)
    return LoopTask(net, loss, *split(symbols, noisy), 32, 500)


def hierarchy() -> LoopTask:
    """Poincaré embeddings of a tree, with sampled negatives."""
    nodes, related = 1093, []
    for node in range(1, nodes):
        above = node
        while above:
            related.append((node, above := (above - 1) // 3))
    pairs, ball, net = torch.tensor(related).repeat(8, 1), geoopt.PoincareBall(), nn.Module()
    net.points = geoopt.ManifoldParameter(1e-2 * torch.randn(nodes, 5, dtype=torch.float64), ball)

    def loss(rows: Tensor) -> Tensor:
        x = net.points[rows]
        return F.cross_entropy(-ball.dist(x[:, :1], x[:, 1:]), rows.new_zeros(len(rows)))

    others = (pairs[:, :1] + torch.randint(1, nodes, (len(pairs), 10))) % nodes
    return LoopTask(net, loss, *split(torch.cat([pairs, others], 1)), 128, 600)


def adapter() -> LoopTask:
    """Orthonormal low-rank adapters in a trained, frozen network meet mirrored digits."""
    x, y = digits(10)
    hidden = nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU()
    base = nn.Sequential(*hidden, nn.Linear(128, 10))
    pretraining = torch.optim.Adam(base.parameters(), 3e-3)
    for rows in torch.randint(len(x), (400, 64)):
        pretraining.zero_grad()
        F.cross_entropy(base(x[rows]), y[rows]).backward()
        pretraining.step()
    base.requires_grad_(False)
    net = nn.ModuleList(
        nn.Sequential(nn.Linear(width, 6, bias=False), nn.Linear(6, 128, bias=False))
        for width in (64, 128)
    )
    for down, up in net:
        constrain(down, "weight", geoopt.Stiefel())
        nn.init.zeros_(up.weight)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        h = F.gelu(base[0](x) + net[0](x))
        return F.cross_entropy(base[4](F.gelu(base[2](h) + net[1](h))), y)

    return LoopTask(net, loss, *split(x.view(-1, 8, 8).flip(2).flatten(1), y), 32, 600)


def transformer() -> LoopTask:
    """Two causal blocks over characters, with unit embeddings and orthonormal attention outputs."""
    block = nn.TransformerEncoderLayer(48, 4, 128, 0.0, "gelu", batch_first=True, norm_first=True)
    net = nn.ModuleDict(
        {
            "symbols": constrain(nn.Embedding(96, 48), "weight", geoopt.Sphere()),
            "places": constrain(nn.Embedding(24, 48), "weight", geoopt.Sphere()),
            "blocks": nn.TransformerEncoder(block, 2, nn.LayerNorm(48), False),
            "head": nn.Linear(48, 96),
        }
    )
    for layer in net.blocks.layers:
        constrain(layer.self_attn.out_proj, "weight", geoopt.Stiefel())
    mask = nn.Transformer.generate_square_subsequent_mask(24)

    def loss(window: Tensor) -> Tensor:
        inputs = 4 * (net.symbols(window[:, :-1]) + net.places.weight)
        return F.cross_entropy(net.head(net.blocks(inputs, mask, is_causal=True)).mT, window[:, 1:])

    windows = characters(150_000).unfold(0, 25, 25)
    return LoopTask(net, loss, *split(windows, held=500), 16, 500)


def raw_units() -> LoopTask:
    """Prices near 200,000 from features whose sizes range from 0.01 to 10,000."""
    z = torch.randn(22_000, 12) @ (torch.eye(12) + 0.3 * torch.randn(12, 12))
    x = (z + 2) * torch.logspace(-2, 4, 12)
    signal = (z @ torch.randn(12, 4) / 4).tanh().sum(1) + z[:, 0] / 2
    y = 2e5 + 3e4 * (signal + 0.2 * torch.randn(len(z)))
    hidden = nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU()
    net = constrain(nn.Sequential(*hidden, nn.Linear(32, 1)), "2.weight", geoopt.Stiefel())
    return LoopTask(net, lambda x, y: F.mse_loss(net(x)[:, 0], y) / 1e9, *split(x, y), 64, 1000)


def mixture() -> LoopTask:
    """Eight Gaussians with full covariances, for pairs of a photograph's pixels."""
    x = photograph("flower.jpg")[::2].unfold(1, 2, 4).reshape(-1, 6)
    x = 4 * (x + torch.rand_like(x) / 64)
    net = nn.ParameterDict({"logits": torch.zeros(8), "means": x[torch.randperm(len(x))[:8]]})
    net["covariances"] = torch.eye(6).repeat(8, 1, 1)
    constrain(net, "covariances", geoopt.SymmetricPositiveDefinite())

    def loss(x: Tensor) -> Tensor:
        factors = torch.linalg.cholesky(net.covariances)
        white = torch.linalg.solve_triangular(factors, (x - net.means[:, None]).mT, upper=False)
        weights = net.logits.log_softmax(0) - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        # The constant makes it the length of a code for 64 levels, which is positive.
        return 22.15 - (weights[:, None] - white.square().sum(1) / 2).logsumexp(0).mean()

    return LoopTask(net, loss, *split(x), 128, 600)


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


def word_vectors() -> LoopTask:
    """Unit vectors for the words of Python's manual tell a neighbour from ten sampled words."""
    words = " ".join(topics.values()).lower().split()[:40_000]
    numbers = {word: index for index, (word, _) in enumerate(Counter(words).most_common(800))}
    text = torch.tensor([numbers[word] for word in words if word in numbers])
    net = nn.ModuleList(nn.Embedding(800, 24) for _ in range(2))
    constrain(net[0], "weight", geoopt.Sphere())
    net[1].weight.data *= 0.1

    def loss(word: Tensor, candidates: Tensor) -> Tensor:
        scores = (net[0](word)[:, None] * net[1](candidates)).sum(2)
        return F.cross_entropy(scores, torch.zeros_like(word))

    others = text[torch.randint(len(text), (len(text) - 1, 10))]
    return LoopTask(net, loss, *split(text[:-1], torch.cat([text[1:, None], others], 1)), 128, 800)


TASKS = [
    *(classifier, autoencoder, language, recurrent, hierarchy, adapter),
    *(long_recurrent, copying, transformer, raw_units, mixture, factorization, word_vectors),
]
