"""Time and memory against Adam at the size of real layers, in processor time on one thread."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import torch
from transformers.utils import logging

from torch_mmsb import MMSB, minimize

from .harness.meter import LossMeter, peak_bytes
from .harness.solvers import geoopt_adam, orthogonal_adam, ours, torch_adam
from .problems import pretrained
from .problems.problem import Problem

ADAM_STEPS = 60
ADAM_RATES = (0.01, 0.02, 0.03, 0.05, 0.1)
CALLS = 25  # For a time a call, with the set-up and the costliest steps of learning.
MEMORY_ITERATIONS = 6
LEARNED = partial(ours, method=minimize, preconditioner="learned")
PLAIN = partial(ours, method=MMSB)
SIZES = {
    "square": ("A 2048 × 2048 rotation", partial(pretrained.wide_rotation, 2048)),
    "table": ("30,522 unit rows of 384", pretrained.vocabulary),
    "9M": ("9.4 million plain", partial(pretrained.fine_tuning, "h.4.mlp", "h.5.mlp")),
    "42M": ("42.5 million plain", partial(pretrained.fine_tuning, "h.")),
}


def race_rotation(model: str, rates: list[float]) -> str:
    problem = pretrained.rotation(model)
    adam = partial(orthogonal_adam, orthogonal_map="cayley", steps=ADAM_STEPS + 1)
    tuning = {lr: LossMeter(problem, ADAM_STEPS + 1).run(partial(adam, lr=lr)) for lr in rates}
    rate = min(rates, key=lambda lr: tuning[lr].loss)
    goal, seconds = tuning[rate].loss, min(meter.seconds for meter in tuning.values())
    edge = ", at the end of those tried" if rate in (min(rates), max(rates)) else ""
    cells = [f"{model}, {len(problem.start[0])}", f"{rate}{edge}", f"{goal:.3f}", f"{seconds:.1f}"]
    for solve in (partial(ours, method=minimize), LEARNED):
        runs = [LossMeter(problem, 3 * ADAM_STEPS, goal).run(solve) for _ in range(2)]
        share = min(meter.seconds for meter in runs) / seconds
        cells.append(f"{share:.2f} ({runs[0].calls} calls)" if runs[0].loss <= goal else "–")
    return f"| {' | '.join(cells)} |"


def copies(problem: Problem, preconditioner: str | None) -> float:
    """The peak over a whole call, beyond the parameters and their gradients."""
    parameters = problem.parameters()

    def work() -> None:
        options = {"preconditioner": preconditioner, "max_iter": MEMORY_ITERATIONS}
        minimize(lambda: problem.loss(*parameters), parameters, **options)

    return peak_bytes(work)[0] / sum(parameter.nbytes for parameter in parameters) - 1


def measure_size(name: str, make: Callable[[], Problem]) -> str:
    problem = make()
    adam = partial(torch_adam if set(problem.kinds) == {"flat"} else geoopt_adam, lr=1e-4)
    LossMeter(problem, 2).run(PLAIN)  # Pays for imports and compilation.
    step = LossMeter(problem, 6).run(adam).usual_gap
    cells = [name, f"{1e3 * step:.0f}"]
    for solve in (PLAIN, LEARNED):
        meter = LossMeter(problem, CALLS).run(solve)
        cells.append(f"{sum(meter.gaps) / meter.calls / step:.1f}")
    cells += [f"{copies(problem, choice):.1f}" for choice in (None, "learned")]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    models = {"768": pretrained.GPT2, "384": pretrained.MINILM}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*models, *SIZES], default=[*models, *SIZES])
    parser.add_argument("--rates", nargs="+", type=float, default=ADAM_RATES, help="Adam's")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable_progress_bar()
    warnings.simplefilter("ignore")  # Of runs that are cut short.
    if chosen := [models[key] for key in arguments.only if key in models]:
        print('| Rotation | Adam\'s rate | Its loss | Seconds | `minimize` | With `"learned"` |')
        print("|---|--:|--:|--:|--:|--:|")
        for model in chosen:
            print(race_rotation(model, arguments.rates), flush=True)
        print()
    if chosen := [SIZES[key] for key in arguments.only if key in SIZES]:
        print("| Parameters | Adam's step, ms | Plain | Learning | Copies, plain | Learning |")
        print("|---|--:|--:|--:|--:|--:|")
        for name, make in chosen:
            print(measure_size(name, make), flush=True)


if __name__ == "__main__":
    main()
