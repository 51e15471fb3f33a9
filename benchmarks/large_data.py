"""`fit` against two tuned Adams on large data and in fine-tuning, and its cost by rows."""

import argparse
import json
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import fit

from .harness.loops import ADAMS, best_rate
from .harness.meter import peak_bytes
from .problems.data_sets import TASKS, Task, colours
from .problems.fine_tuning import fine_tuning

RATES, BATCH_SIZES, PASSES = [0.01, 0.032, 0.1], (128, 512, 2048), (2, 10, 40)
OUR_PASSES = (2, 3, 4, 7, 12, 22, 42)
FINE_TUNING_BATCH, FINE_TUNING_PASSES = 64, (3, 10)  # Batches of 32 and 128 do worse.
SETTINGS = Path(__file__).parent / "harness" / "adam_rates.json"  # What `--tune` found.
FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "large-data.png"
TUNING_SEED = 1000
PARTS = ("race", "fine-tuning", "scaling")


class Point(NamedTuple):
    seconds: float
    loss: float
    held_out: float


class Race(NamedTuple):
    adams: dict[tuple[int, int], Point]  # By passes and batch size.
    curve: list[Point]

    def share_of_time(self, adam: Point) -> float:
        """That which `fit` needs for its loss, by interpolation between its budgets."""
        curve = sorted(self.curve, key=lambda point: point.loss)
        losses, seconds = [p.loss for p in curve], np.log([p.seconds for p in curve])
        return math.exp(np.interp(adam.loss, losses, seconds, left=math.inf)) / adam.seconds


def measure(task: Task, seconds: float) -> Point:
    return Point(seconds, task.mean_loss(task.train), task.mean_loss(task.held_out))


def adam(task: Task, peer: str, rate: float, batch_size: int, passes: int) -> float:
    """Train with cosine decay, and return the seconds."""
    (x, y), started = task.train, time.perf_counter()
    optimizer = ADAMS[peer]([p for p in task.model.parameters() if p.requires_grad], rate)
    step, steps = 0, passes * math.ceil(len(x) / batch_size)
    for _ in range(passes):
        for rows in torch.randperm(len(x)).split(batch_size):
            for group in optimizer.param_groups:
                group["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.zero_grad()
            task.loss(x[rows], y[rows]).backward()
            optimizer.step()
            step += 1
    return time.perf_counter() - started


def best_adam(make: Callable, batch_size: int, passes: int) -> tuple[str, float]:
    """The better of the two Adams, and its rate."""
    losses = {}

    def loss_at(peer: str, rate: float) -> float:
        adam(task := make(TUNING_SEED), peer, rate, batch_size, passes)
        losses[peer, float(f"{rate:.2g}")] = loss = task.mean_loss(task.train)
        return loss

    for peer in ADAMS:
        best_rate(partial(loss_at, peer), RATES)
    return min(losses, key=losses.get)


def tune(parts: list[str]) -> None:
    runs = {}
    if "race" in parts:
        runs |= {make: [(n, size) for n in PASSES for size in BATCH_SIZES] for make in TASKS}
    if "fine-tuning" in parts:
        runs[fine_tuning] = [(passes, FINE_TUNING_BATCH) for passes in FINE_TUNING_PASSES]
    for make, own in runs.items():
        found = {f"{n} passes of {size}": best_adam(make, size, n) for n, size in own}
        known = json.loads(SETTINGS.read_text())
        SETTINGS.write_text(json.dumps(known | {make.__name__: found}, indent=1) + "\n")


def setting(make: Callable, passes: int, size: int) -> tuple[str, float]:
    return json.loads(SETTINGS.read_text())[make.__name__][f"{passes} passes of {size}"]


def tuned_adam(make: Callable, seed: int, passes: int, size: int) -> tuple[Task, float]:
    task = make(seed)
    return task, adam(task, *setting(make, passes, size), size, passes)


def fitted(task: Task, passes: int) -> Point:
    """The time includes the passes that measure the result."""
    started = time.perf_counter()
    fit(task.loss, task.model, task.train, max_passes=passes, progress=False)
    return measure(task, time.perf_counter() - started)


def race(make: Callable, seed: int) -> Race:
    runs = [(passes, size) for passes in PASSES for size in BATCH_SIZES]
    adams = {run: measure(*tuned_adam(make, seed, *run)) for run in runs}
    return Race(adams, [fitted(make(seed), passes) for passes in OUR_PASSES])


def report(races: dict[str, Race]) -> None:
    """The share of the best Adam's time that `fit` needs for its loss, and the runs we lose."""
    heads = "".join(f" {passes} passes |" for passes in PASSES)
    print(f"| Model |{heads} Adam wins (passes × batch) |\n|---|{'--:|' * len(PASSES)}---|")
    for name, found in races.items():
        groups = ([found.adams[passes, size] for size in BATCH_SIZES] for passes in PASSES)
        shares = (found.share_of_time(min(group, key=lambda p: p.loss)) for group in groups)
        cells = "".join(f" {share:.2f} |" if share < math.inf else " – |" for share in shares)
        lost = [
            f"{n} × {size}" for (n, size), p in found.adams.items() if found.share_of_time(p) > 1
        ]
        print(f"| {name} |{cells} {', '.join(lost) or 'none'} |", flush=True)


def plot(races: dict[str, Race], path: Path) -> None:
    figure, axes = plt.subplots(
        2, len(races), figsize=(10, 5.5), squeeze=False, sharex="col", layout="constrained"
    )
    for column, (name, found) in zip(axes.T, races.items(), strict=True):
        lines = {"fit": (".-", found.curve)}
        for size in BATCH_SIZES:
            lines[f"Adam, batches of {size}"] = "o", [found.adams[n, size] for n in PASSES]
        for axis, field in zip(column, ("loss", "held_out"), strict=True):
            for label, (style, points) in lines.items():
                values = [getattr(point, field) for point in points]
                axis.semilogx([point.seconds for point in points], values, style, label=label)
            lowest, highest = axis.dataLim.y0, max(getattr(p, field) for p in found.adams.values())
            axis.set_ylim(0.9 * lowest, 1.1 * highest)
            axis.xaxis.set(major_formatter="{x:g}", minor_formatter="")
            axis.spines[["top", "right"]].set_visible(False)
        column[0].set_title(name)
        column[1].set_xlabel("seconds")
    axes[0, 0].set_ylabel("training loss")
    axes[1, 0].set_ylabel("held-out loss")
    axes[0, -1].legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)


def fine_tune(seed: int) -> None:
    print("\n| Solver | Passes | Seconds | Training loss | Held-out loss | Held-out accuracy |")
    print("|---|" + "--:|" * 5)

    def row(solver: str, passes: int, task: Task, seconds: float) -> None:
        point, (x, y) = measure(task, seconds), task.held_out
        accuracy = (task.model(x).argmax(1) == y).float().mean()
        cells = f"{seconds:.0f} | {point.loss:.3f} | {point.held_out:.2f} | {accuracy:.2f}"
        print(f"| {solver} | {passes} | {cells} |", flush=True)

    for passes in FINE_TUNING_PASSES:
        peer, _ = setting(fine_tuning, passes, FINE_TUNING_BATCH)
        row(peer, passes, *tuned_adam(fine_tuning, seed, passes, FINE_TUNING_BATCH))
    task, passes, started = fine_tuning(seed), max(FINE_TUNING_PASSES), time.perf_counter()
    fit(task.loss, task.model, task.train, max_passes=passes, progress=False)
    row("`fit`", passes, task, time.perf_counter() - started)


def scaling(seed: int, passes: int = 8) -> None:
    print("\n| Rows | Seconds a pass | Peak MiB beyond the data |\n|--:|--:|--:|")
    for count in (250_000, 500_000, 1_000_000):
        task = colours(seed)
        rows = torch.randint(len(task.train[0]), (count,))
        data = [tensor[rows] for tensor in task.train]
        started = time.perf_counter()
        fit(task.loss, task.model, data, max_passes=passes, progress=False)
        seconds = (time.perf_counter() - started) / passes
        peak = sum(peak_bytes(lambda t=task, d=data: fit(t.loss, t.model, d, max_iter=70)))
        print(f"| {count:,} | {seconds:.2f} | {peak / 2**20:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these parts")
    parser.add_argument("--tune", action="store_true", help="find Adam's rates, and no more")
    parser.add_argument("--seed", type=int, default=1, help="of the models and their data")
    parser.add_argument("--figure", type=Path, default=FIGURE, help="where to draw the race")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "Stopped before convergence")
    if arguments.tune:
        tune(arguments.only)
        return
    if "race" in arguments.only:
        races = {make.__name__: race(make, arguments.seed) for make in TASKS}
        report(races)
        plot(races, arguments.figure)
    if "fine-tuning" in arguments.only:
        fine_tune(arguments.seed)
    if "scaling" in arguments.only:
        scaling(arguments.seed)


if __name__ == "__main__":
    main()
