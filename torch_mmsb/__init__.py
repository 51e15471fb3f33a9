"""Quasi-Newton optimization of PyTorch parameters on manifolds, with no learning rate to tune."""

from . import manifolds
from .diagnostics import check_gradient
from .fit import fit
from .layers import constrain
from .methods.conjugate_gradient import RiemannianCG
from .methods.lbfgs import RiemannianLBFGS
from .methods.mmsb import MMSB
from .minimize import minimize
from .result import Result, Status

__all__ = [
    "MMSB",
    "Result",
    "RiemannianCG",
    "RiemannianLBFGS",
    "Status",
    "check_gradient",
    "constrain",
    "fit",
    "manifolds",
    "minimize",
]
