"""The share of a tuned peer's time that `RiemannianSOAP` needs for that peer's held-out loss."""

import argparse
import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from .harness.loops import FAST_PEERS, Outcome, best_rate, train_peer
from .loops import soap
from .problems import loops
from .problems.loops import LoopTask, wide

SETTINGS = Path(__file__).parent / "harness" / "equal_time_rates.json"  # What `--tune` found.
FAMILIES = {
    "wide-tuning": wide.TUNING,
    "wide-reporting": wide.REPORTING,
    "small-tuning": loops.TUNING,
    "small-reporting": loops.REPORTING,
}
MODELS = {name: make for family in FAMILIES.values() for name, make in family.items()}
LONGEST = 3  # A run that has not reached the loss in so many times the peer's steps has failed.


def make_task(name: str, seed: int, device: str, share: float = 1.0) -> LoopTask:
    """The task with this share of its steps. Only the held-out loss is judged."""
    torch.manual_seed(seed)
    task = MODELS[name]().to(device)
    return task._replace(steps=round(share * task.steps), judged_rows=1)


def tune(new: Callable[[], LoopTask]) -> dict[str, float]:
    """Each peer's best rate, on the very instance on which it races."""
    return {
        peer: best_rate(
            lambda rate, p=peer: train_peer(new(), p, rate).held_out, [2e-3, 5e-3, 12.5e-3]
        )
        for peer in FAST_PEERS
        if peer != "Muon"
        or any(p.dim() == 2 and not p.is_complex() for p in new().model.parameters())
    }


def seconds_to(goal: float, runs: dict[float, Outcome], new: Callable[..., LoopTask]) -> float:
    """Our time for this loss, between two whole runs whose lengths differ by a factor of √2."""

    def run(share: float) -> Outcome:
        if (share := round(share, 6)) not in runs:
            runs[share] = soap(new(share))
        return runs[share]

    share = 1.0
    while run(share).held_out > goal:
        if (share := share * 2**0.5) > LONGEST:
            return math.inf
    while share > 0.1 and run(share / 2**0.5).held_out <= goal:
        share /= 2**0.5
    longer, shorter = run(share), run(share / 2**0.5)
    return float(np.interp(goal, [longer.held_out, shorter.held_out], [longer[2], shorter[2]]))


def race(new: Callable[..., LoopTask], rates: dict[str, float]) -> tuple[list[str], float]:
    """The cells of one row, and the greater of the two shares."""
    cells, shares, runs = [], [], {}
    for name in FAST_PEERS:
        if name not in rates:
            cells += ["–"] * 3
            continue
        peer = train_peer(new(), name, rates[name])
        shares.append(seconds_to(peer.held_out, runs, new) / peer.seconds)
        cells += [f"{peer.held_out:.3g}", f"{peer.seconds:.1f}", _cell(shares[-1])]
    return [f"{runs[1].held_out:.3g}", f"{runs[1].seconds:.1f}", *cells], max(shares)


def _cell(share: float) -> str:
    return f"{share:.2f}" if share < math.inf else "not reached"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*FAMILIES, *MODELS]
    parser.add_argument("--only", nargs="+", choices=choices, default=FAMILIES, metavar="NAME")
    parser.add_argument("--tune", action="store_true", help="find the peers' rates, and no more")
    parser.add_argument("--seed", type=int, default=1, help="of the models and their data")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    for names in (list(FAMILIES.get(choice, [choice])) for choice in arguments.only):
        tasks = {name: partial(make_task, name, arguments.seed, arguments.device) for name in names}
        if arguments.tune:
            for name, new in tasks.items():
                found = {name: tune(new)}
                rates = json.loads(SETTINGS.read_text()) | found
                SETTINGS.write_text(json.dumps(rates, indent=1, sort_keys=True) + "\n")
            continue
        heads = ["SOAP", "Seconds", *(h for peer in FAST_PEERS for h in (peer, "Seconds", "Share"))]
        print(f"| Job | {' | '.join(heads)} |\n|---|{'--:|' * len(heads)}")
        shares = []
        for name, new in tasks.items():
            cells, share = race(new, json.loads(SETTINGS.read_text())[name])
            shares.append(share)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
        reached = [share for share in shares if share < math.inf]
        mean = _cell(geometric_mean(reached) if reached else math.inf)
        jobs = f"{len(reached)} of {len(shares)}"
        print(f"\nThe greater share has a geometric mean of {mean} on {jobs}.\n")


if __name__ == "__main__":
    main()
