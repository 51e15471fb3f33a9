"""Jobs of width 384 to 4096, with batches of 256 rows or tokens and more.

The optimizer's constants were set on `TUNING` alone.
"""

from functools import cache, partial

import geoopt
import torch
import torch.nn.functional as F  # noqa: N812
from torch import Tensor, nn

from torch_mmsb import constrain

from ..pretrained import GPT2, MINILM
from . import pretrained
from .task import LoopTask, characters, photograph, split


def _patches() -> Tensor:
    return photograph("china.jpg").unfold(0, 8, 2).unfold(1, 16, 3).reshape(-1, 384)


@cache
def _activations(block: int) -> tuple[Tensor, Tensor]:
    """The inputs of a block of distilgpt2 on Python's manual, and the tokens that follow them.

    The first position is left out, since its activations are a hundred times as large.
    """
    states, tokens = pretrained.inputs_of_block(GPT2, block), pretrained.manual(GPT2)
    return states[:, 1:-1].flatten(0, 1), tokens[:, 2:].flatten()


def sparse_autoencoder(block: int | None, atoms: int, batch_size: int, steps: int) -> LoopTask:
    """The top 32 of these unit atoms rebuild a photograph's patches, or a block's activations."""
    x = _patches() if block is None else _activations(block)[0]
    x = (x - x.mean(0)) / x.var(0).sum().sqrt()
    width = x.shape[1]
    net = nn.ModuleDict({"encoder": nn.Linear(width, atoms), "atoms": nn.Embedding(atoms, width)})
    constrain(net.atoms, "weight", geoopt.Sphere())
    net.encoder.weight.data = 0.3 * net.atoms.weight.detach().as_subclass(Tensor)
    nn.init.zeros_(net.encoder.bias)

    def loss(x: Tensor) -> Tensor:
        code = net.encoder(x)
        top = code.topk(32, sorted=False)
        sparse = torch.zeros_like(code).scatter(1, top.indices, top.values)
        return (sparse @ net.atoms.weight - x).square().sum(1).mean()

    return LoopTask(net, loss, *split(x), batch_size, steps)


def cosine_head(block: int, batch_size: int, steps: int) -> LoopTask:
    """A unit vector for each of some thousand tokens tells the next one from the activations."""
    x, tokens = _activations(block)
    vocabulary, labels = tokens.unique(return_inverse=True)
    head = constrain(nn.Linear(x.shape[1], len(vocabulary), bias=False), "weight", geoopt.Sphere())
    data = split(F.normalize(x - x.mean(0)), labels)
    return LoopTask(head, lambda x, y: F.cross_entropy(24 * head(x), y), *data, batch_size, steps)


class NormalizedTransformer(nn.Module):
    """One block in the manner of Loshchilov et al.'s nGPT: all states and rows are unit vectors."""

    def __init__(self, width: int, length: int) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(96, width), nn.Embedding(length, width)
        sizes = {"qkv": (1, 3), "mix": (1, 1), "up": (1, 4), "down": (4, 1)}
        self.maps = nn.ModuleDict(
            {name: nn.Linear(a * width, b * width, bias=False) for name, (a, b) in sizes.items()}
        )
        self.head, self.gain = nn.Linear(width, 96, bias=False), width**0.5
        for layer in (self.tokens, self.places, *self.maps.values(), self.head):
            constrain(layer, "weight", geoopt.Sphere())

    def forward(self, text: Tensor) -> Tensor:
        unit, maps = partial(F.normalize, dim=-1), self.maps
        h = unit(self.tokens(text) + self.places.weight)
        q, k, v = maps.qkv(h).unflatten(-1, (3, -1, 64)).permute(2, 0, 3, 1, 4)
        heads = F.scaled_dot_product_attention(unit(q), unit(k), v, is_causal=True, scale=8)
        h = unit(h.lerp(unit(maps.mix(heads.transpose(1, 2).flatten(2))), 0.3))
        h = unit(h.lerp(unit(maps.down(F.gelu(self.gain * maps.up(h)))), 0.3))
        return self.gain * self.head(h)


def normalized_transformer(width: int, length: int, batch_size: int, steps: int) -> LoopTask:
    """It predicts the characters of Python's manual."""
    net = NormalizedTransformer(width, length)

    def loss(text: Tensor) -> Tensor:
        return F.cross_entropy(net(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())

    texts = characters(400_000).unfold(0, length + 1, length + 1)
    return LoopTask(net, loss, *split(texts, held=8000 // length), batch_size, steps)


TUNING = {
    "autoencoder_384x1536": partial(sparse_autoencoder, None, 1536, 512, 150),
    "cosine_head_768": partial(cosine_head, 5, 256, 150),
    "transformer_384": partial(normalized_transformer, 384, 16, 16, 150),
    "last_block_384": partial(pretrained.wide_classifier, 16, 120),
}
REPORTING = {
    "autoencoder_768x4096": partial(sparse_autoencoder, 3, 4096, 256, 100),
    "cosine_head_batch_1024": partial(cosine_head, 4, 1024, 60),
    "transformer_512": partial(normalized_transformer, 512, 32, 16, 120),
    "whole_minilm": partial(pretrained.whole_classifier, MINILM, 80),
}
