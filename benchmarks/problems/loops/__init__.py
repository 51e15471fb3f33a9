"""Constrained models that people train in an ordinary loop over batches.

The defaults of the optimizer were chosen on `TUNING` and `PRETRAINED`. `REPORTING`
had no part in that choice.
"""

import torch

from .. import fine_tuning
from . import reporting, tuning
from .task import LoopTask


def lora() -> LoopTask:
    """Three passes of orthonormal adapters on the last block of MiniLM."""
    task = fine_tuning.fine_tuning(torch.initial_seed())
    return LoopTask(task.model, task.loss, task.train, task.held_out, 64, 225)


TUNING = {make.__name__: make for make in tuning.TASKS}
REPORTING = {make.__name__: make for make in reporting.TASKS}
PRETRAINED = {"lora": lora}


def make_task(name: str, seed: int) -> LoopTask:
    torch.manual_seed(seed)
    return (TUNING | REPORTING | PRETRAINED)[name]()
