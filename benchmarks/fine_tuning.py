"""`RiemannianSOAP` with its defaults, against AdamW at its best rate, on pretrained models."""

import argparse
import json
from pathlib import Path

import torch

from .harness.loops import Outcome, best_rate, train_with_schedule, trainable
from .loops import soap
from .problems.loops import LoopTask, pretrained

SETTINGS = Path(__file__).parent / "harness" / "adamw_rates.json"  # What `--tune` found.
FAMILIES = {
    "tuning": pretrained.TUNING,
    "reporting": pretrained.REPORTING,
    "whole": pretrained.WHOLE,
}
MODELS = {name: make for family in FAMILIES.values() for name, make in family.items()}
HEADS = "AdamW's rate", "At the start", "AdamW", "SOAP", "Time", "Without `total_steps`"


def make_task(name: str, seed: int) -> LoopTask:
    torch.manual_seed(seed)
    return MODELS[name]()._replace(judged_rows=1)  # Only the held-out loss is reported.


def adamw(task: LoopTask, rate: float) -> Outcome:
    return train_with_schedule(task, torch.optim.AdamW(trainable(task), rate, fused=True), rate)


def tune(name: str, seed: int) -> float:
    """The rate with the lowest held-out loss, on the very instance on which it races."""
    return best_rate(lambda rate: adamw(make_task(name, seed), rate).held_out, [8e-4, 16e-4, 32e-4])


def race(name: str, seed: int, rate: float) -> list[float]:
    """Held-out losses at the start and after AdamW, and then our figures over AdamW's."""
    task = make_task(name, seed)
    start, peer = task.mean_loss(task.held_out), adamw(task, rate)
    decayed, averaged = (soap(make_task(name, seed), decays) for decays in (True, False))
    ratios = decayed.held_out / peer.held_out, decayed.seconds / peer.seconds
    return [start, peer.held_out, *ratios, averaged.held_out / peer.held_out]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*FAMILIES, *MODELS]
    parser.add_argument("--only", nargs="+", choices=choices, default=FAMILIES, metavar="NAME")
    parser.add_argument("--tune", action="store_true", help="find AdamW's rates, and no more")
    parser.add_argument("--seed", type=int, default=1, help="of the new layers and the split")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if not arguments.tune:
        print(f"| Model | {' | '.join(HEADS)} |\n|---|{'--:|' * len(HEADS)}")
    for name in (name for choice in arguments.only for name in FAMILIES.get(choice, [choice])):
        if arguments.tune:
            found = {name: tune(name, arguments.seed)}
            rates = json.loads(SETTINGS.read_text()) | found
            SETTINGS.write_text(json.dumps(rates, indent=1, sort_keys=True) + "\n")
        else:
            rate = json.loads(SETTINGS.read_text())[name]
            cells = " | ".join(f"{figure:.2f}" for figure in race(name, arguments.seed, rate))
            print(f"| {name} | {rate:g} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
