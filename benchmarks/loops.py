"""`RiemannianSOAP` with its defaults, against tuned optimizers in a loop over batches."""

import argparse
import json
import math
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import MMSB, RiemannianSOAP, fit

from .harness.loops import ADAMS, PEERS, Outcome, best_rate, train, train_peer, trainable
from .problems.loops import PRETRAINED, REPORTING, TUNING, LoopTask, make_task

SETTINGS = Path(__file__).parent / "harness" / "loop_rates.json"  # What `--tune` found.
FAMILIES = {"tuning": TUNING, "reporting": REPORTING, "pretrained": PRETRAINED}
HEADS = (
    *("Best Adam", "SOAP", "Held out", "Time", "Averaged"),
    *("`fit`", "Its time", "`MMSB`", "Its calls", "Muon", "Prodigy"),
)


def tune(name: str, seed: int) -> dict[str, float]:
    """Each peer's best rate, on the very instance on which it races."""

    def loss_at(peer: str, rate: float) -> float:
        return train_peer(make_task(name, seed), peer, rate).loss

    rates = {peer: best_rate(partial(loss_at, peer)) for peer in ADAMS}
    if any(p.dim() == 2 and not p.is_complex() for p in trainable(make_task(name, seed))):
        rates["Muon"] = best_rate(partial(loss_at, "Muon"), [0.0053, 0.014, 0.036])
    return rates


def soap(task: LoopTask, decays: bool = True) -> Outcome:
    return train(task, RiemannianSOAP(trainable(task), total_steps=task.steps if decays else None))


def averaged(task: LoopTask) -> tuple[float, float]:
    """The training loss of `MMSB` with its defaults, and its calls for each batch."""
    optimizer = MMSB(trainable(task))
    for batch in task.batches():
        optimizer.step(partial(task.loss, *batch))
    loss = task.mean_loss([column[: task.judged_rows] for column in task.train])
    return loss, optimizer.result.evaluations / task.steps


def fitted(task: LoopTask) -> Outcome:
    """It gets two more passes, which it spends on measuring."""
    started = time.perf_counter()
    fit(task.loss, task.model, tuple(task.train), max_passes=task.passes + 2, progress=False)
    seconds = time.perf_counter() - started
    return Outcome(task.mean_loss(task.train), task.mean_loss(task.held_out), seconds)


def race(name: str, seed: int, rates: dict[str, float]) -> list[float]:
    """The loss of the better Adam, and then all figures as multiples of that Adam's."""
    new = partial(make_task, name, seed)
    if not any(p.is_complex() for p in trainable(new())):
        rates = {"Prodigy": 1.0} | rates
    peers = {peer: train_peer(new(), peer, rates[peer]) for peer in PEERS if peer in rates}
    adam, ours, whole = min(peers[peer] for peer in ADAMS), soap(new()), fitted(new())
    searched, calls = averaged(new())
    others = (peers[peer].loss if peer in peers else math.nan for peer in ("Muon", "Prodigy"))
    return [
        adam.loss,
        *(own / theirs for own, theirs in zip(ours, adam, strict=True)),
        *(soap(new(), decays=False).loss / adam.loss, whole.loss / adam.loss),
        *(whole.seconds / adam.seconds, searched / adam.loss, calls),
        *(loss / adam.loss for loss in others),
    ]


def _cell(ratio: float) -> str:
    return "–" if math.isnan(ratio) else "fails" if ratio > 100 else f"{ratio:.2f}"


def report(names: list[str], seed: int, rates: dict) -> None:
    print(f"| Model | {' | '.join(HEADS)} |\n|---|{'--:|' * len(HEADS)}")
    rows = []
    for name in names:
        loss, *ratios = race(name, seed, rates[name])
        rows.append(ratios)
        print(f"| {name} | {loss:.3g} | {' | '.join(map(_cell, ratios))} |", flush=True)
    means = (
        geometric_mean([r for r in column if r < 100] or [math.nan])
        for column in zip(*rows, strict=True)
    )
    print(f"| Geometric mean | | {' | '.join(map(_cell, means))} |\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*FAMILIES, *(name for family in FAMILIES.values() for name in family)]
    parser.add_argument("--only", nargs="+", choices=choices, default=FAMILIES, metavar="NAME")
    parser.add_argument("--tune", action="store_true", help="find the peers' rates, and no more")
    parser.add_argument("--seed", type=int, default=1, help="of the models and their data")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "Stopped before convergence")
    for names in (list(FAMILIES.get(choice, [choice])) for choice in arguments.only):
        if not arguments.tune:
            report(names, arguments.seed, json.loads(SETTINGS.read_text()))
            continue
        for name in names:
            rates = {peer: float(f"{r:.2g}") for peer, r in tune(name, arguments.seed).items()}
            known = json.loads(SETTINGS.read_text())
            SETTINGS.write_text(json.dumps(known | {name: rates}, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
