"""`fit` against tuned `RiemannianAdam` in equal wall time, and its cost as the rows grow."""

import argparse
import copy
import json
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import geoopt
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import fit

from .harness.meter import peak_bytes
from .problems.data_sets import TASKS, Task, colours

RATES, BATCH_SIZES, PASSES = (0.003, 0.01, 0.03, 0.1, 0.3), (128, 512, 2048), (2, 10, 40)
SETTINGS = Path(__file__).parent / "harness" / "adam_rates.json"  # What `--tune` found.
TUNING_SEED = 1000


def adam(task: Task, rate: float, batch_size: int, passes: int) -> float:
    """Train with cosine decay, and return the seconds."""
    (x, y), started = task.train, time.perf_counter()
    optimizer = geoopt.optim.RiemannianAdam(task.model.parameters(), lr=rate)
    steps = passes * math.ceil(len(x) / batch_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(passes):
        for rows in torch.randperm(len(x)).split(batch_size):
            optimizer.zero_grad()
            task.loss(x[rows], y[rows]).backward()
            optimizer.step()
            schedule.step()
    return time.perf_counter() - started


def best_rate(make: Callable, batch_size: int, passes: int) -> float:
    """From the middle of the grid, downhill until both neighbours are worse."""
    losses, index = {}, len(RATES) // 2
    while True:
        near = [i for i in (index - 1, index, index + 1) if 0 <= i < len(RATES)]
        for i in set(near) - losses.keys():
            adam(task := make(TUNING_SEED), RATES[i], batch_size, passes)
            losses[i] = task.mean_loss(task.train)
        if (best := min(near, key=losses.get)) == index:
            return RATES[index]
        index = best


def our_curve(task: Task, seconds: float) -> list[tuple[float, float, float]]:
    """Time, loss and held-out loss. Each time includes the passes that measure a result."""
    snapshots, started = [(1e-9, None)], time.perf_counter()

    def callback(_) -> bool:
        now = time.perf_counter() - started
        if now > min(1.04 * snapshots[-1][0], seconds):
            snapshots.append((now, copy.deepcopy(task.model.state_dict())))
        return now > seconds

    fit(task.loss, task.model, task.train, max_passes=math.inf, callback=callback, progress=False)
    tail, curve = time.perf_counter() - started - snapshots[-1][0], []
    for now, weights in snapshots[1:]:
        task.model.load_state_dict(weights)
        curve.append((now + tail, task.mean_loss(task.train), task.mean_loss(task.held_out)))
    return curve


def race(make: Callable, rates: dict[str, float], seed: int) -> None:
    runs = {}
    for passes in PASSES:
        for size in BATCH_SIZES:
            task, rate = make(seed), rates[f"{passes} passes of {size}"]
            seconds = adam(task, rate, size, passes)
            runs[passes, size] = task.mean_loss(task.train), task.mean_loss(task.held_out), seconds
    curve = our_curve(make(seed), max(run[2] for run in runs.values()))
    for (passes, size), (loss, held_out, seconds) in runs.items():
        ours = [f"{a:.4g} | {b:.4g}" for now, a, b in curve if now <= seconds] or ["– | –"]
        share = next((f"{now / seconds:.2f}" for now, a, _ in curve if a <= loss), "–")
        best = loss == min(runs[passes, other][0] for other in BATCH_SIZES)
        print(
            f"| {make.__name__} | {passes} | {size}{' (best)' * best} | {seconds:.1f} "
            f"| {loss:.4g} | {held_out:.4g} | {ours[-1]} | {share} |",
            flush=True,
        )


def scaling(seed: int) -> None:
    print("\n| Rows | Seconds a pass | Peak MiB beyond the data |\n|--:|--:|--:|")
    for count in (250_000, 500_000, 1_000_000):
        task = colours(seed)
        rows = torch.randint(len(task.train[0]), (count,))
        data = [tensor[rows] for tensor in task.train]
        started = time.perf_counter()
        fit(task.loss, task.model, data, max_passes=20, progress=False)
        seconds = (time.perf_counter() - started) / 20
        peak = sum(peak_bytes(lambda t=task, d=data: fit(t.loss, t.model, d, max_passes=3)))
        print(f"| {count:,} | {seconds:.2f} | {peak / 2**20:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true", help="find Adam's rates, and no more")
    parser.add_argument("--seed", type=int, default=1, help="of the models and their data")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "Stopped before convergence")
    if arguments.tune:
        rates = {
            make.__name__: {
                f"{passes} passes of {size}": best_rate(make, size, passes)
                for passes in PASSES
                for size in BATCH_SIZES
            }
            for make in TASKS
        }
        SETTINGS.write_text(json.dumps(rates, indent=1) + "\n")
        return
    print(
        "| Model | Adam's passes | Its batch | Seconds | Its loss | Held out | `fit`'s loss ",
        end="",
    )
    print("| Held out | `fit`'s time to Adam's loss |\n|---|" + "--:|" * 8)
    for make in TASKS:
        race(make, json.loads(SETTINGS.read_text())[make.__name__], arguments.seed)
    scaling(arguments.seed)


if __name__ == "__main__":
    main()
