"""All weights of a pretrained model, under `RiemannianSOAP` and under AdamW at its best rate."""

import argparse

import torch
import torch.nn.functional as F  # noqa: N812
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

from .harness.loops import best_rate, train_with_schedule, trainable
from .loops import soap
from .problems.fine_tuning import CLASSES, docstrings
from .problems.loops import LoopTask
from .problems.pretrained import GPT2, MINILM

TOKENS, BATCH_SIZE, ROWS, HELD_OUT = 16, 16, 1600, 800
MODELS = {"MiniLM": (MINILM, 150), "DistilGPT-2": (GPT2, 100)}  # With the count of steps.


def docstring_classes(name: str, steps: int, seed: int) -> LoopTask:
    """A new linear head on the mean of the tokens tells each docstring's module."""
    texts, labels = (column[: ROWS + HELD_OUT] for column in docstrings())
    tokenizer, encoder = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    cut = {"padding": True, "truncation": True, "max_length": TOKENS, "return_tensors": "pt"}
    inputs = tokenizer(texts, **cut)
    torch.manual_seed(seed)
    head = nn.Linear(encoder.config.hidden_size, CLASSES)

    def loss(tokens: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        states = encoder(tokens, attention_mask=mask).last_hidden_state
        return F.cross_entropy(head((states * mask[..., None]).sum(1) / mask.sum(1, True)), labels)

    columns = inputs.input_ids, inputs.attention_mask, labels
    data = [column[:ROWS] for column in columns], [column[ROWS:] for column in columns]
    return LoopTask(nn.ModuleList([encoder, head]), loss, *data, BATCH_SIZE, steps)


def compare(label: str, seed: int) -> None:
    def row(solver: str, outcome) -> float:
        cells = f"{outcome.loss:.2f} | {outcome.held_out:.2f} | {outcome.seconds:.0f}"
        print(f"| {label} | {solver} | {cells} |", flush=True)
        return outcome.held_out

    def adamw(rate: float) -> float:
        task = docstring_classes(*MODELS[label], seed)
        optimizer = torch.optim.AdamW(trainable(task), rate, fused=True)
        return row(f"AdamW, {rate:.1e}", train_with_schedule(task, optimizer, rate))

    row("`RiemannianSOAP`", soap(docstring_classes(*MODELS[label], seed)))
    best_rate(adamw, [2e-4, 4e-4, 8e-4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="these models")
    parser.add_argument("--seed", type=int, default=1, help="of the head")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Model | Optimizer | Training loss | Held-out loss | Seconds |\n|---|---|--:|--:|--:|")
    for label in arguments.only:
        compare(label, arguments.seed)


if __name__ == "__main__":
    main()
