"""Orthonormal LoRA adapters on the last block of MiniLM, which class docstrings by their module.

The five frozen blocks are run once, and the head reads only the first token. That makes a pass
take about a second, for each contestant alike.
"""

import ast
import random
import sysconfig
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import geoopt
import torch
import torch.nn.functional as F  # noqa: N812
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

from torch_mmsb import constrain

from .data_sets import Task

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
ROWS, HELD_OUT, CLASSES, TOKENS, RANK = 4800, 800, 44, 24, 8
DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


@cache
def docstrings() -> tuple[list[str], Tensor]:
    """Those of the standard library's best documented modules, shuffled, with their classes."""
    root, modules = Path(sysconfig.get_path("stdlib")), {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).parts
        if not {"site-packages", "test", "tests", "idle_test"} & set(parts):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                nodes = (
                    n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, DOCUMENTED)
                )
            modules |= dict.fromkeys(filter(None, map(ast.get_docstring, nodes)), parts[0])
    classes = [name for name, _ in Counter(modules.values()).most_common(CLASSES)]
    texts = [text for text, name in modules.items() if name in classes]
    random.Random(0).shuffle(texts)
    return texts, torch.tensor([classes.index(modules[text]) for text in texts])


@cache
@torch.no_grad()
def _frozen_outputs() -> tuple[Tensor, Tensor]:
    """The inputs of the last block, with zeros for padding, and the classes."""
    texts, labels = (column[: ROWS + HELD_OUT] for column in docstrings())
    tokenizer, encoder = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    del encoder.encoder.layer[-1]
    states = torch.zeros(len(texts), TOKENS, encoder.config.hidden_size)
    for rows in torch.tensor([len(text) for text in texts]).argsort().split(64):
        some = [texts[row] for row in rows]
        inputs = tokenizer(
            some, padding=True, truncation=True, max_length=TOKENS, return_tensors="pt"
        )
        found = encoder(**inputs).last_hidden_state * inputs["attention_mask"][..., None]
        states[rows, : found.shape[1]] = found
    return states, labels


class Classifier(nn.Module):
    """A block's output at the first token, which needs no other token's keys or values formed."""

    def __init__(self, block: nn.Module, width: int, heads: int) -> None:
        super().__init__()
        self.block, self.head, self._heads = block, nn.Linear(width, CLASSES), heads

    def first_token(self, states: Tensor) -> Tensor:
        block, attention, first = self.block, self.block.attention.self, states[:, 0]
        keys, values = (
            (layer.weight + layer.get_delta_weight("default")).unflatten(0, (self._heads, -1))
            for layer in (attention.key, attention.value)
        )
        queries = attention.query(first).unflatten(1, (self._heads, -1)) / keys.shape[1] ** 0.5
        scores = torch.einsum("nhd,hdw->nhw", queries, keys) @ states.mT
        weights = scores.masked_fill(states[:, None, :, 0] == 0, -torch.inf).softmax(-1)
        context = torch.einsum("nhw,hdw->nhd", weights @ states, values).flatten(1)
        attended = block.attention.output(context + attention.value.bias, first)
        return block.output(block.intermediate(attended), attended)

    def forward(self, states: Tensor) -> Tensor:
        return self.head(self.first_token(states))


def adapted_classifier() -> Classifier:
    """72,236 parameters. Dropout is off."""
    encoder = AutoModel.from_pretrained(MODEL)
    config = LoraConfig(r=RANK, target_modules=["query", "key", "value", "dense"])
    block = inject_adapter_in_model(config, encoder.encoder.layer[-1]).eval()
    for name, _ in list(block.named_parameters()):
        if "lora_A" in name:
            constrain(block, name, geoopt.EuclideanStiefel())
    return Classifier(block, encoder.config.hidden_size, encoder.config.num_attention_heads)


def fine_tuning(seed: int) -> Task:
    states, labels = _frozen_outputs()
    torch.manual_seed(seed)
    train, held_out = (states[:ROWS], labels[:ROWS]), (states[ROWS:], labels[ROWS:])
    return Task(adapted_classifier(), F.cross_entropy, train, held_out)
