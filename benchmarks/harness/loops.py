"""The optimizers that race in a loop over batches, and the search for each one's best rate."""

import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import geoopt
import torch
from prodigyopt import Prodigy
from torch import Tensor

from ..problems.loops import LoopTask

BETAS, WARM_UP = (0.9, 0.99), 20
RATES = [0.002 * 125 ** (k / 5) for k in range(6)]  # From 0.002 to 0.25.


class Outcome(NamedTuple):
    loss: float
    held_out: float
    seconds: float


class Projected:
    """Plain optimizers that get tangent gradients, with a projection after each step."""

    def __init__(self, *optimizers: torch.optim.Optimizer) -> None:
        self._optimizers = optimizers
        self.param_groups = [group for each in optimizers for group in each.param_groups]
        listed = (p for group in self.param_groups for p in group["params"])
        self._constrained = [p for p in listed if hasattr(p, "manifold")]

    def zero_grad(self) -> None:
        for optimizer in self._optimizers:
            optimizer.zero_grad()

    @torch.no_grad()
    def step(self) -> None:
        for p in self._constrained:
            p.grad.copy_(p.manifold.proju(p, p.grad))
        for optimizer in self._optimizers:
            optimizer.step()
        for p in self._constrained:
            try:
                p.copy_(p.manifold.projx(p))
            except torch.linalg.LinAlgError:
                # In single precision, the SVD of a frame now and then fails to converge.
                p.copy_(p.manifold.projx(p.to(torch.promote_types(p.dtype, torch.float64))))


def _adamw(parameters: list[Tensor], rate: float) -> torch.optim.Optimizer:
    """torch has no fused step for complex parameters."""
    is_real = not any(p.is_complex() for p in parameters)
    return torch.optim.AdamW(parameters, rate, BETAS, weight_decay=0, fused=is_real)


def _muon(parameters: list[Tensor], rate: float) -> Projected:
    """It takes real matrices only, and Adam takes the rest at the same rate."""
    matrices = {p: None for p in parameters if p.dim() == 2 and not p.is_complex()}
    muon = torch.optim.Muon(list(matrices), rate, weight_decay=0, adjust_lr_fn="match_rms_adamw")
    rest = [p for p in parameters if p not in matrices]
    return Projected(muon, *([_adamw(rest, rate)] if rest else []))


ADAMS: dict[str, Callable] = {
    "RiemannianAdam": lambda params, rate: geoopt.optim.RiemannianAdam(params, rate, BETAS),
    "projected Adam": lambda params, rate: Projected(torch.optim.Adam(params, rate, BETAS)),
}
FAST_PEERS = {"AdamW": lambda params, rate: Projected(_adamw(params, rate)), "Muon": _muon}
PEERS = (
    ADAMS | FAST_PEERS | {"Prodigy": lambda params, rate: Projected(Prodigy(params, rate, BETAS))}
)


def trainable(task: LoopTask) -> list[Tensor]:
    return [p for p in task.model.parameters() if p.requires_grad]


def train(task: LoopTask, optimizer, batches: Iterable | None = None) -> Outcome:
    """A run that breaks down, as on a covariance that is no longer definite, has no finite loss."""
    started = time.perf_counter()
    try:
        for batch in task.batches() if batches is None else batches:
            optimizer.zero_grad()
            task.loss(*batch).backward()
            optimizer.step()
        next(task.model.parameters()).sum().item()  # This waits for a device.
        seconds = time.perf_counter() - started
        judged = [column[: task.judged_rows] for column in task.train]
        losses = task.mean_loss(judged), task.mean_loss(task.held_out)
    except torch.linalg.LinAlgError:
        return Outcome(math.inf, math.inf, math.nan)
    return Outcome(*(math.inf if math.isnan(loss) else loss for loss in losses), seconds)


def train_peer(task: LoopTask, peer: str, rate: float) -> Outcome:
    return train_with_schedule(task, PEERS[peer](trainable(task), rate), rate)


def train_with_schedule(task: LoopTask, optimizer, rate: float) -> Outcome:
    """With a warm-up, and a linear decay to zero."""

    def scheduled() -> Iterable:
        for step, batch in enumerate(task.batches()):
            for group in optimizer.param_groups:
                group["lr"] = rate * min(1, (step + 1) / WARM_UP) * (1 - step / task.steps)
            yield batch

    return train(task, optimizer, scheduled())


def best_rate(loss_at: Callable[[float], float], rates: list[float] = RATES) -> float:
    """The best of a grid, which is extended for as long as its best rate lies at an end."""
    losses, ratio = {rate: loss_at(rate) for rate in rates}, rates[1] / rates[0]
    while (best := min(losses, key=losses.get)) in (min(losses), max(losses)):
        if losses[best] == math.inf:
            break
        rate = best / ratio if best == min(losses) else best * ratio
        losses[rate] = loss_at(rate)
    return best
