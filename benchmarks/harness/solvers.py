"""Each solver of the race, with the settings from which its best is chosen."""

from functools import partial
from itertools import product

import geoopt
import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import line_search
from torch.nn.utils.parametrizations import orthogonal

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, minimize

from ..problems.problem import Problem
from .meter import Meter

MANY = 10**6
RESTARTS = 20  # A solver that gives up by itself is called again, this many times.


def _closure(problem: Problem, meter: Meter, parameters: list, to_point=lambda tensors: tensors):
    def closure():
        for parameter in parameters:
            parameter.grad = None
        meter.point = to_point(parameters)
        loss = problem.loss(*meter.point)
        loss.backward()
        return loss

    return meter.measure(closure)


def closure_alone(problem: Problem, meter: Meter) -> None:
    closure = _closure(problem, meter, problem.parameters())
    while True:
        closure()


def ours(problem: Problem, meter: Meter, method, **options) -> None:
    """Default options, but like the peers in one call that leaves the stopping to the judge."""
    parameters = problem.parameters()
    closure = _closure(problem, meter, parameters)
    if method is minimize:
        minimize(closure, parameters, max_iter=MANY, tolerance_grad=0, progress=False, **options)
    else:
        method(parameters, max_iter=MANY, tolerance_grad=0, **options).step(closure)


def _orthonormal(x: torch.Tensor) -> torch.Tensor:
    q, r = torch.linalg.qr(x)
    return q * r.diagonal().sign()


NORMALIZE = {
    "sphere": lambda x: x / x.norm(dim=-1, keepdim=True),
    "stiefel": _orthonormal,
    "flat": lambda x: x,
    "spd": lambda factor: (lower := factor.tril()) @ lower.mT,
}


def _free_parameter(kind: str, x: torch.Tensor) -> torch.Tensor:
    """One that `NORMALIZE` takes to x."""
    return (torch.linalg.cholesky(x).contiguous() if kind == "spd" else x.clone()).requires_grad_()


def torch_lbfgs(problem: Problem, meter: Meter, history_size: int) -> None:
    parameters = list(map(_free_parameter, problem.kinds, problem.start))
    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=MANY,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history_size,
        line_search_fn="strong_wolfe",
    )

    def to_point(tensors):
        return [NORMALIZE[kind](x) for kind, x in zip(problem.kinds, tensors, strict=True)]

    closure = _closure(problem, meter, parameters, to_point)
    for _ in range(RESTARTS):
        optimizer.step(closure)


def geoopt_line_search(problem: Problem, meter: Meter, search: str, beta: str) -> None:
    parameters = problem.parameters()
    optimizer = geoopt.optim.RiemannianLineSearch(
        parameters, line_search_method=search, cg_method=beta
    )
    closure = _closure(problem, meter, parameters)
    for _ in range(MANY):
        optimizer.step(lambda: closure().item())
        if optimizer.step_size_history[-RESTARTS:] == [None] * RESTARTS:
            break


def _adam(kind: type, problem: Problem, meter: Meter, lr: float) -> None:
    parameters = problem.parameters()
    optimizer = kind(parameters, lr=lr)
    closure = _closure(problem, meter, parameters)
    while True:
        closure()
        optimizer.step()


geoopt_adam = partial(_adam, geoopt.optim.RiemannianAdam)
torch_adam = partial(_adam, torch.optim.Adam)


def _frame_layer(x: torch.Tensor, orthogonal_map: str) -> torch.nn.Module:
    layer = torch.nn.Module()
    layer.weight = torch.nn.Parameter(x.clone())
    with torch.random.fork_rng(devices=[]):  # torch completes a tall frame at random.
        torch.manual_seed(0)
        return orthogonal(layer, orthogonal_map=orthogonal_map)


def orthogonal_adam(
    problem: Problem, meter: Meter, lr: float, orthogonal_map: str, steps: int | None = None
) -> None:
    """Adam on torch's parametrization of frames. Over a count of `steps`, its rate decays to 0."""
    parameters, points = [], []
    for kind, x in zip(problem.kinds, problem.start, strict=True):
        if kind == "stiefel":
            layer = _frame_layer(x, orthogonal_map)
            parameters += layer.parameters()
            points.append(partial(getattr, layer, "weight"))
        else:
            parameters.append(_free_parameter(kind, x))
            points.append(partial(NORMALIZE[kind], parameters[-1]))
    optimizer = torch.optim.Adam(parameters, lr)
    schedule = steps and torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    closure = _closure(problem, meter, parameters, lambda _: [point() for point in points])
    for _ in range(steps or MANY):
        closure()
        optimizer.step()
        if schedule:
            schedule.step()


def _pymanopt_factor(kind: str, x: torch.Tensor, order: str):
    """The manifold, the start, and whether it is transposed: Pymanopt has unit columns."""
    if kind == "sphere" and x.dim() == 2:
        return pymanopt.manifolds.Oblique(*x.shape[::-1]), np.array(x.numpy().T, order=order), True
    if kind == "spd":
        manifold = pymanopt.manifolds.SymmetricPositiveDefinite(x.shape[-1], k=len(x))
        return manifold, x.numpy().copy(), False
    name = {"sphere": "Sphere", "stiefel": "Stiefel", "flat": "Euclidean"}[kind]
    return getattr(pymanopt.manifolds, name)(*x.shape), x.numpy().copy(), False


def _run_pymanopt(problem: Problem, meter: Meter, optimizer, order: str, loss) -> None:
    factors = map(partial(_pymanopt_factor, order=order), problem.kinds, problem.start)
    manifolds, start, transposed = zip(*factors, strict=True)
    single = len(manifolds) == 1
    manifold = manifolds[0] if single else pymanopt.manifolds.Product(manifolds)
    dtype = problem.start[0].dtype

    @pymanopt.function.pytorch(manifold)
    def cost(*tensors):
        flipped = (x.T if flip else x for x, flip in zip(tensors, transposed, strict=True))
        meter.point = [x if x.dtype is dtype else x.to(dtype) for x in flipped]
        return loss(*meter.point)

    def metered(function):
        return pymanopt.function.numpy(manifold)(meter.measure(function))

    task = pymanopt.Problem(
        manifold,
        metered(cost),
        euclidean_gradient=metered(cost.get_gradient_operator()),
        euclidean_hessian=metered(cost.get_hessian_operator()),
    )
    point = start[0] if single else list(start)
    for _ in range(RESTARTS):
        point = optimizer.run(task, initial_point=point).point


NO_LIMITS = {
    "max_iterations": MANY,
    "max_cost_evaluations": MANY,
    "min_gradient_norm": 0,
    "min_step_size": 1e-300,
    "verbosity": 0,
}


def pymanopt_cg(problem: Problem, meter: Meter, beta: str, search: str, order: str) -> None:
    searcher = getattr(line_search, f"{search}LineSearcher")()
    optimizer = pymanopt.optimizers.ConjugateGradient(beta, line_searcher=searcher, **NO_LIMITS)
    _run_pymanopt(problem, meter, optimizer, order, problem.loss)


def pymanopt_trust_regions(problem: Problem, meter: Meter, order: str) -> None:
    optimizer = pymanopt.optimizers.TrustRegions(**NO_LIMITS)
    _run_pymanopt(problem, meter, optimizer, order, problem.twice_differentiable or problem.loss)


def _grid(solve, **choices):
    return [
        partial(solve, **dict(zip(choices, values, strict=True)))
        for values in product(*choices.values())
    ]


OURS = {
    method.__name__: [partial(ours, method=method)]
    for method in (minimize, MMSB, RiemannianCG, RiemannianLBFGS)
}
PEERS = {
    "Pymanopt CG": _grid(
        pymanopt_cg,
        beta=["HestenesStiefel", "PolakRibiere", "HagerZhang"],
        search=["Adaptive", "BackTracking"],
        order="FC",
    ),
    "Pymanopt TR": _grid(pymanopt_trust_regions, order="FC"),
    "torch LBFGS": _grid(torch_lbfgs, history_size=[10, 3, 5, 30]),
    "torch LBFGS, 100 pairs": _grid(torch_lbfgs, history_size=[100]),
    "geoopt LineSearch": _grid(geoopt_line_search, search=["armijo", "wolfe"], beta=["pr", "fr"]),
    "geoopt Adam": _grid(geoopt_adam, lr=[0.01, 0.03, 0.1, 0.003, 0.3, 0.001]),
    "torch orthogonal Adam": _grid(
        orthogonal_adam,
        lr=[0.03, 0.1, 0.01, 0.3, 0.003, 1.0, 3.0, 10.0],
        orthogonal_map=["householder", "cayley"],
    ),
}


def peers_of(problem: Problem) -> list[str]:
    return [peer for peer in PEERS if "orthogonal" not in peer or "stiefel" in problem.kinds]
