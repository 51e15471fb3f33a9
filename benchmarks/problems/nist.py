"""NIST's Statistical Reference Datasets for nonlinear regression, read from their own files."""

import math
import re
from pathlib import Path

import numpy as np
import torch

from .small import SmallProblem

FUNCTIONS = {"exp": torch.exp, "log": torch.log, "cos": torch.cos, "sin": torch.sin}
FUNCTIONS |= {"arctan": torch.atan, "pi": math.pi}
MODEL = re.compile(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", re.DOTALL | re.MULTILINE)
ARITHMETIC = re.compile(rf"([-+*/().\s\d]|[bx]\d?|y|{'|'.join(FUNCTIONS)})*")


def _formula(text: str, path: Path):
    text = " ".join(text.replace("[", "(").replace("]", ")").split())
    if not ARITHMETIC.fullmatch(text):
        raise ValueError(f"{path} has a model that is not plain arithmetic: {text}")
    return compile(text, str(path), "eval")


def read(path: Path) -> list[SmallProblem]:
    """The sum of squares from each of the file's two starts."""
    text = path.read_text()
    response, model = (_formula(side, path) for side in MODEL.search(text).groups())
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE), ndmin=2)
    certified = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
    header, *rows = text.rpartition("Data:")[2].splitlines()
    names = FUNCTIONS | dict(zip(header.split(), torch.tensor(np.loadtxt(rows)).T, strict=True))
    observed = eval(response, names)

    def residuals(b: torch.Tensor) -> torch.Tensor:
        unknowns = {f"b{i}": entry for i, entry in enumerate(b, 1)}
        return eval(model, names, unknowns) - observed

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            value = residuals(b := torch.tensor(values, requires_grad=True)).square().sum()
            return value.item(), torch.autograd.grad(value, b)[0].numpy()

    # The residuals of Lanczos1 are mere rounding, so its certified sum is out of reach.
    goal = certified * (1 + 1e-6) + 1e-20 * float(observed.square().sum())
    return [
        SmallProblem(f"{path.stem} from start {i}", evaluate, start.copy(), None, goal, residuals)
        for i, start in enumerate(table.T[:2], 1)
    ]
