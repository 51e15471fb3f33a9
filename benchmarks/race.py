"""Race MMSB against its peers to the same true gradient norm."""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import matplotlib.pyplot as plt
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from . import problems
from .meter import Meter, peak_bytes
from .problems import Problem
from .solvers import OURS, PEERS, closure_alone

# The maker of each problem, the instances reported, and those on which the peers are tuned.
PROBLEMS = {
    "Rayleigh": (problems.rayleigh, 45, 3),
    "Off-diagonal": (problems.off_diagonal, 45, 3),
    "Thomson": (problems.thomson, 21, 3),
    "Brockett": (problems.brockett, 15, 3),
    "Max-cut": (problems.max_cut, 15, 3),
    "Digits": (problems.digits, 5, 2),
    "200 tensors": (problems.many_tensors, 3, 1),
}
SMALL = ("Rayleigh", "Off-diagonal", "Thomson")
TUNING_SEED = 1000
MEMORY_CALLS = 60


def time_limit(problem: Problem, least: float) -> float:
    return max(least, 6 * Meter(problem).run(OURS["MMSB"][0]).seconds)


def best_setting(settings: list[Callable], instances: list[Problem], limits: list[float]):
    """The setting with the least time in all, where a failure counts twice the limit."""
    best, least = settings[0], math.inf
    for setting in settings if len(settings) > 1 else ():
        total = 0.0
        for problem, limit in zip(instances, limits, strict=True):
            meter = Meter(problem, min(limit, least - total)).run(setting)
            if meter.reached and meter.seconds < 0.2:  # Short runs are noisy and cheap to repeat.
                meter.seconds = min(replay(meter, setting).seconds for _ in range(3))
            total += meter.seconds if meter.reached else 2 * limit
            if total >= least:
                break
        else:
            best, least = setting, total
    return best


def replay(judged: Meter, solve: Callable) -> Meter:
    return Meter(judged.problem, calls=judged.calls).run(solve)


def memory(problem: Problem, solve: Callable) -> int:
    """Peak bytes over the first calls, the closure's own included."""
    return sum(peak_bytes(lambda: Meter(problem, calls=MEMORY_CALLS).run(solve)))


def race(name: str, make: Callable, reported: int, tuned: int, repeats: int, least: float) -> dict:
    tuning = [make(TUNING_SEED + seed) for seed in range(tuned)]
    limits = [time_limit(problem, least) for problem in tuning]
    solvers = {
        solver: best_setting(settings, tuning, limits)
        for solver, settings in tqdm((OURS | PEERS).items(), f"{name}: settings", disable=None)
    }
    runs = {solver: [] for solver in solvers}
    for seed in tqdm(range(reported), f"{name}: instances", disable=None):
        problem = make(seed)
        limit = time_limit(problem, least)
        judged = {solver: Meter(problem, limit).run(solve) for solver, solve in solvers.items()}
        reached = {solver: meter for solver, meter in judged.items() if meter.reached}
        # A solver far behind the best peer cannot decide the race, and is timed only once.
        near = 2 * min((judged[p].seconds for p in PEERS if p in reached), default=math.inf)
        rounds = [
            {
                s: replay(m, solvers[s])
                for s, m in reached.items()
                if not turn or m.seconds < near or s == "MMSB"
            }
            for turn in range(repeats)
        ]
        for solver in solvers:
            timed = [r[solver] for r in rounds if solver in r] or [None]
            runs[solver].append(min(timed, key=lambda meter: meter and meter.seconds))
    floor = memory(tuning[0], closure_alone)
    return {
        solver: summarize(runs[solver])
        | {"memory": memory(tuning[0], solve) - floor, "setting": _describe(solve)}
        for solver, solve in solvers.items()
    }


def _describe(solve) -> str:
    return ", ".join(f"{key}={value}" for key, value in solve.keywords.items() if key != "method")


def summarize(meters: list[Meter | None]) -> dict:
    """Medians, in which a failure counts as endless."""
    done = [meter for meter in meters if meter and meter.reached]
    failures = [math.inf] * (len(meters) - len(done))
    ratios = [meter.calls / meter.iterations for meter in done if meter.iterations]
    return {
        "seconds": median([meter.seconds for meter in done] + failures),
        "calls": median([meter.calls for meter in done] + failures),
        "own": median([(m.seconds - m.inside) / m.calls for m in done] or [math.nan]),
        "calls_per_iteration": median(ratios or [math.nan]),
        "failures": f"{len(failures)}/{len(meters)}",
    }


def _cell(value: float, form: str = ".0f") -> str:
    return format(value, form) if math.isfinite(value) else "–"


def report(results: dict) -> str:
    lines = [
        "| Problem | MMSB, ms | Fastest peer | Its ms | Speed-up | MMSB's calls an iteration |",
        "|---|--:|---|--:|--:|--:|",
    ]
    speedups = {}
    for name, rows in results.items():
        peer = min(PEERS, key=lambda peer: rows[peer]["seconds"])
        ours, theirs = rows["MMSB"]["seconds"], rows[peer]["seconds"]
        speedups[name] = theirs / ours
        lines.append(
            f"| {name} | {_cell(1e3 * ours, '.1f')} | {peer} | {_cell(1e3 * theirs, '.1f')} "
            f"| {_cell(speedups[name], '.2f')}× | {rows['MMSB']['calls_per_iteration']:.2f} |"
        )
    if all(name in speedups for name in SMALL):
        mean = geometric_mean(speedups[name] for name in SMALL)
        lines += ["", f"Geometric mean of the speed-ups on the three small problems: {mean:.2f}×."]
    lines += [
        "",
        "| Problem | Solver | ms | Calls | Own µs a call | Peak KiB | Failures | Setting |",
        "|---|---|--:|--:|--:|--:|--:|---|",
    ]
    for name, rows in results.items():
        lines += [
            f"| {'' if index else name} | {solver} | {_cell(1e3 * row['seconds'], '.1f')} "
            f"| {_cell(row['calls'])} | {_cell(1e6 * row['own'])} | {row['memory'] / 1024:.0f} "
            f"| {row['failures']} | {row['setting']} |"
            for index, (solver, row) in enumerate(rows.items())
        ]
    return "\n".join(lines)


def plot(results: dict, path: Path) -> None:
    height = math.ceil(len(results) / 4)
    figure, axes = plt.subplots(
        height, 4, figsize=(12, 2.6 * height), sharey=True, squeeze=False, layout="constrained"
    )
    for axis in axes.flat[len(results) :]:
        axis.set_visible(False)
    for axis, (name, rows) in zip(axes.flat, results.items(), strict=False):
        times = [1e3 * row["seconds"] for row in rows.values()]
        bars = axis.barh(
            list(rows),
            [time if math.isfinite(time) else 0 for time in times],
            color=["C0" if s == "MMSB" else "lightsteelblue" if s in OURS else "0.6" for s in rows],
        )
        axis.bar_label(bars, [f" {t:.0f}" if math.isfinite(t) else " fails" for t in times])
        axis.set(title=name, xlabel="milliseconds")
        axis.margins(x=0.25)
    axes[0, 0].invert_yaxis()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with SDPLIB's maxG32.dat-s")
    parser.add_argument("--only", nargs="+", choices=[*PROBLEMS, "maxG32"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one instance, timed once")
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()

    table = dict(PROBLEMS)
    if arguments.data:
        path = arguments.data / "maxG32.dat-s"
        if not path.is_file():
            parser.error(f"{path} does not exist")
        table["maxG32"] = (lambda seed: problems.sdplib(path, seed), 3, 1)
    elif "maxG32" in (arguments.only or ()):
        parser.error("maxG32 needs --data")
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore")  # The peers warn of each failed search.
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = {}
    with threadpool_limits(arguments.threads):
        for settings in (OURS | PEERS).values():  # Pays for lazy imports.
            Meter(problems.rayleigh(0), calls=20).run(settings[0])
        for name in arguments.only or table:
            make, reported, tuned = table[name]
            effort = (1, 1, 1, 0.1) if arguments.quick else (reported, tuned, 3, 1.0)
            results[name] = race(name, make, *effort)
            (arguments.output / "race.json").write_text(json.dumps(results, indent=1))

    (arguments.output / "race.md").write_text(report(results) + "\n", encoding="utf-8")
    plot(results, arguments.output / "race.png")
    print(report(results))


if __name__ == "__main__":
    main()
