"""Quasi-Newton optimization of PyTorch parameters on manifolds, with no learning rate to tune."""

from . import manifolds
from .argmin import argmin
from .batch import minimize_batch
from .diagnostics import check_gradient
from .fit import fit
from .hessian import inverse_hessian
from .layers import constrain
from .methods.conjugate_gradient import RiemannianCG
from .methods.lbfgs import RiemannianLBFGS
from .methods.mmsb import MMSB
from .minimize import minimize
from .result import BatchResult, Result, Status
from .stochastic.soap import RiemannianSOAP

__version__ = "0.4.0"

__all__ = [
    "MMSB",
    "BatchResult",
    "Result",
    "RiemannianCG",
    "RiemannianLBFGS",
    "RiemannianSOAP",
    "Status",
    "__version__",
    "argmin",
    "check_gradient",
    "constrain",
    "fit",
    "inverse_hessian",
    "manifolds",
    "minimize",
    "minimize_batch",
]
