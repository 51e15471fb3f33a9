"""Notices a training framework that would hide batches from a line search."""

import inspect
from typing import Any

HOSTS = ("accelerate", "lightning", "pytorch_lightning")
DEPTH = 12  # The frames between a host's call and ours: our wrappers, torch's and the host's own.


def refuse_accumulation(optimizer: Any) -> None:
    """Raise if the framework that calls `step` accumulates gradients.

    Such a framework skips `step` for all batches but the last, so their closures never arrive. It
    tells the optimizer nothing, so its own objects are found among the callers.
    """
    frame = inspect.currentframe()
    for _ in range(DEPTH):
        if frame is None:
            return
        is_host = frame.f_globals.get("__name__", "").partition(".")[0] in HOSTS
        if is_host and (count := _accumulated(frame.f_locals, optimizer)) > 1:
            raise ValueError(
                f"The gradients of {count} batches are accumulated for each step, but "
                f"{type(optimizer).__name__} calls its closure anew, and would see only the last "
                "batch. Turn accumulation off and sum the losses inside the closure, or use "
                "torch_mmsb.RiemannianSOAP."
            )
        frame = frame.f_back


def _accumulated(names: dict[str, Any], optimizer: Any) -> int:
    caller: Any = names.get("self")
    if type(caller).__name__ == "AcceleratedOptimizer" and caller.optimizer is optimizer:
        return caller.gradient_state.num_steps
    if names.get("optimizer") is optimizer:  # Lightning's precision plugin also has the model.
        return getattr(getattr(names.get("model"), "_trainer", None), "accumulate_grad_batches", 1)
    return 1
