"""Small constrained models that people train in an ordinary loop over batches.

The defaults of the optimizer were chosen on `TUNING`. `REPORTING` had no part in that choice.
"""

import torch

from . import reporting, tuning
from .task import LoopTask

TUNING = {make.__name__: make for make in tuning.TASKS}
REPORTING = {make.__name__: make for make in reporting.TASKS}


def make_task(name: str, seed: int) -> LoopTask:
    torch.manual_seed(seed)
    return (TUNING | REPORTING)[name]()
