"""Problems at the size of real layers, on pretrained models and the text of Python's manual."""

from functools import cache
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F  # noqa: N812
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

from .problem import Problem

GPT2, MINILM = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"
TOKENS, CONTEXT = 2048, 128


def tokens_of(model: str) -> Tensor:
    words = " ".join(topics[name] for name in sorted(topics)).split()[:TOKENS]
    tokens = AutoTokenizer.from_pretrained(model)(" ".join(words), verbose=False).input_ids
    return torch.tensor(tokens[:TOKENS]).view(-1, CONTEXT)


@cache
@torch.no_grad()
def activations(model: str, block: int = 3) -> Tensor:
    """A block's output, a token a row, each with a root mean square of 1."""
    outputs = AutoModel.from_pretrained(model)(tokens_of(model), output_hidden_states=True)
    rows = outputs.hidden_states[block].flatten(0, 1)
    return rows / rows.square().mean(1, keepdim=True).sqrt()


def _flattening(x: Tensor, seed: int) -> Problem:
    normal = torch.randn(x.shape[1], x.shape[1], generator=torch.Generator().manual_seed(seed))
    start = torch.linalg.qr(normal).Q.contiguous()
    return Problem(lambda r: (x @ r).square().square().mean(), ["stiefel"], [start], 0.0)


def rotation(model: str, seed: int = 0) -> Problem:
    """The mean fourth power of rotated activations, as it is lowered before quantising them."""
    return _flattening(activations(model), seed)


def wide_rotation(size: int) -> Problem:
    """The same for any size, on 512 tokens, with the outputs of several blocks side by side."""
    rows = torch.cat([activations(GPT2, block)[:512] for block in range(1, 2 + size // 768)], 1)
    return _flattening(rows[:, :size].contiguous(), 0)


def fine_tuning(*prefixes: str) -> Problem:
    """distilgpt2's weights with these prefixes learn to give the next token's embedding."""
    model, tokens = AutoModel.from_pretrained(GPT2).requires_grad_(False), tokens_of(GPT2)[:1]
    weights = {name: p for name, p in model.named_parameters() if name.startswith(prefixes)}
    targets = model.wte(tokens[:, 1:])

    def loss(*tensors: Tensor) -> Tensor:
        replaced = dict(zip(weights, tensors, strict=True))
        outputs = torch.func.functional_call(model, replaced, tokens[:, :-1]).last_hidden_state
        return 1 - F.cosine_similarity(outputs, targets, dim=-1).mean()

    return Problem(loss, ["flat"] * len(weights), [p.detach() for p in weights.values()], 0.0)


def vocabulary() -> Problem:
    """MiniLM's 30,522 token embeddings, as unit rows, learn to tell each next token."""
    table = AutoModel.from_pretrained(MINILM).get_input_embeddings().weight.detach()
    x, labels = activations(MINILM)[: CONTEXT - 1], tokens_of(MINILM)[0, 1:]
    return Problem(
        lambda rows: F.cross_entropy(F.linear(x / 4, rows), labels),
        ["sphere"],
        [F.normalize(table)],
        0.0,
    )
