"""Race our solvers against their peers to the same true gradient norm."""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .harness.meter import Meter, peak_bytes
from .harness.report import PATIENCE, plot, report
from .harness.solvers import OURS, PEERS, closure_alone, peers_of
from .problems import fits, well_scaled
from .problems.problem import Problem

# The maker of each problem, the instances reported, and those on which the peers are tuned.
PROBLEMS = {make.__name__: (make, 3, 1) for make in fits.FITS} | {
    "Rayleigh": (well_scaled.rayleigh, 15, 3),
    "Off-diagonal": (well_scaled.off_diagonal, 15, 3),
    "Thomson": (well_scaled.thomson, 9, 3),
    "Brockett": (well_scaled.brockett, 3, 1),
    "Max-cut": (well_scaled.max_cut, 3, 1),
    "Centred digits": (well_scaled.digits, 3, 1),
    "200 tensors": (well_scaled.many_tensors, 3, 1),
}
SETTINGS = Path(__file__).parent / "harness" / "settings.json"  # What `--tune` found for each peer.
TUNING_SEED = 1000
MEMORY_CALLS = 30
LEAST_LIMIT = 0.3  # Seconds


def time_limit(problem: Problem) -> float:
    return max(LEAST_LIMIT, PATIENCE * Meter(problem).run(OURS["minimize"][0]).seconds)


def best_setting(settings: list[Callable], instances: list[Problem], limits: list[float]):
    """The setting with the least time in all. A failure counts twice the limit, more if far."""
    best, least = settings[0], math.inf
    for setting in settings if len(settings) > 1 else ():
        total = 0.0
        for problem, limit in zip(instances, limits, strict=True):
            meter = Meter(problem, min(limit, least - total)).run(setting)
            if meter.reached and meter.seconds < 0.2:  # Short runs are noisy and cheap to repeat.
                meter.seconds = min(replay(meter, setting).seconds for _ in range(3))
            distance = math.log10(max(meter.closest / problem.tolerance, 1.0))
            total += meter.seconds if meter.reached else (2 + distance / 10) * limit
            if total >= least:
                break
        else:
            best, least = setting, total
    return best


def tune(name: str, make: Callable, count: int, wanted: list[str]) -> dict[str, str]:
    instances = [make(TUNING_SEED + seed) for seed in range(count)]
    peers = [peer for peer in peers_of(instances[0]) if peer in wanted]
    limits = list(map(time_limit, instances)) if peers else []
    return {
        peer: _describe(best_setting(PEERS[peer], instances, limits))
        for peer in tqdm(peers, f"{name}: settings", disable=None)
    }


def replay(judged: Meter, solve: Callable) -> Meter:
    return Meter(judged.problem, calls=judged.calls).run(solve)


def memory(problem: Problem, solve: Callable) -> int:
    """Peak bytes over the first calls, the closure's own included."""
    return sum(peak_bytes(lambda: Meter(problem, calls=MEMORY_CALLS).run(solve)))


def race(name: str, make: Callable, chosen: dict[str, str], reported: int, repeats: int) -> dict:
    solvers = {
        solver: next(s for s in (OURS | PEERS)[solver] if _describe(s) == setting)
        for solver, setting in chosen.items()
    }
    runs = {solver: [] for solver in solvers}
    for seed in tqdm(range(reported), f"{name}: instances", disable=None):
        problem = make(seed)
        limit = time_limit(problem)
        judged = {solver: Meter(problem, limit).run(solve) for solver, solve in solvers.items()}
        reached = {solver: meter for solver, meter in judged.items() if meter.reached}
        # A solver far behind the best peer cannot decide the race, and is timed only once.
        near = 2 * min((judged[p].seconds for p in PEERS if p in reached), default=math.inf)
        rounds = [
            {
                s: replay(m, solvers[s])
                for s, m in reached.items()
                if not turn or m.seconds < near or s == "minimize"
            }
            for turn in range(repeats)
        ]
        for solver in solvers:
            timed = [r[solver] for r in rounds if solver in r] or [None]
            runs[solver].append(min(timed, key=lambda meter: meter and meter.seconds))
    floor = memory(problem, closure_alone)
    return {
        solver: summarize(runs[solver])
        | {"memory": memory(problem, solve) - floor, "setting": _describe(solve)}
        for solver, solve in solvers.items()
    }


def _describe(solve) -> str:
    return ", ".join(f"{key}={value}" for key, value in solve.keywords.items() if key != "method")


def summarize(meters: list[Meter | None]) -> dict:
    """Medians, in which a failure counts as endless."""
    done = [meter for meter in meters if meter and meter.reached]
    failures = [math.inf] * (len(meters) - len(done))
    return {
        "seconds": median([meter.seconds for meter in done] + failures),
        "calls": median([meter.calls for meter in done] + failures),
        "own": median([(m.seconds - m.inside) / m.calls for m in done] or [math.nan]),
        "failures": f"{len(failures)}/{len(meters)}",
    }


def _on_device(make: Callable, device: str, seed: int) -> Problem:
    return make(seed).to(device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with SDPLIB's maxG32.dat-s")
    parser.add_argument("--only", nargs="+", choices=[*PROBLEMS, "maxG32"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cpu", help="Pymanopt races only on the CPU")
    parser.add_argument("--quick", action="store_true", help="one instance: ten minutes")
    parser.add_argument(
        "--tune", nargs="*", choices=PEERS, help="only find these peers' settings, or those of all"
    )
    parser.add_argument("--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()

    table = dict(PROBLEMS)
    if arguments.data:
        path = arguments.data / "maxG32.dat-s"
        if not path.is_file():
            parser.error(f"{path} does not exist")
        table["maxG32"] = (lambda seed: well_scaled.sdplib(path, seed), 3, 1)
    elif "maxG32" in (arguments.only or ()):
        parser.error("maxG32 needs --data")
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore")  # The peers warn of each failed search.
    arguments.output.mkdir(parents=True, exist_ok=True)
    results, chosen = {}, json.loads(SETTINGS.read_text())
    with threadpool_limits(arguments.threads):
        for settings in (OURS | PEERS).values():  # Pays for lazy imports.
            Meter(well_scaled.rayleigh(0), calls=20).run(settings[0])
        for name in arguments.only or table:
            make, reported, tuned = table[name]
            make = partial(_on_device, make, arguments.device)
            if arguments.tune is not None:
                found = tune(name, make, tuned, arguments.tune or list(PEERS))
                chosen[name] = chosen.get(name, {}) | found
                SETTINGS.write_text(json.dumps(chosen, indent=1) + "\n")
                continue
            ours = ("minimize", "MMSB") if arguments.quick else OURS
            entrants = dict.fromkeys(ours, "") | chosen[name]
            if arguments.device != "cpu":
                entrants = {s: own for s, own in entrants.items() if "Pymanopt" not in s}
            results[name] = race(
                name, make, entrants, *((1, 2) if arguments.quick else (reported, 3))
            )
            (arguments.output / "race.json").write_text(json.dumps(results, indent=1))

    if results:
        (arguments.output / "race.md").write_text(report(results) + "\n", encoding="utf-8")
        plot(results, arguments.output / "race.png")
        print(report(results))


if __name__ == "__main__":
    main()
