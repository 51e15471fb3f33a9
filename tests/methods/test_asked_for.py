"""The method that is asked for is the one that runs, on small problems and in a batch too."""

import inspect

import geoopt
import pytest
import torch

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS, minimize, minimize_batch
from torch_mmsb.manifolds import Box
from torch_mmsb.methods.mmsb import BroydenRule

from ..support import on, randn, rosenbrock

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before", "ignore:.*problems converged")


@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), Box(-2, 0.8)], ids=["plain", "box"])
@pytest.mark.parametrize(
    ("method", "name", "values"),
    [
        (RiemannianCG, "beta", ["fr", "hz", "prp"]),
        (MMSB, "xi", [0.0, 0.1, 0.9]),
        (RiemannianLBFGS, "history_size", [1, 5]),
    ],
)
def test_options_change_the_path_and_not_the_answer(manifold, method, name, values):
    def solve(value, max_iter):
        x = on(manifold, torch.full((3,), -1.2, dtype=torch.float64))
        options = {"method": method, name: value, "max_iter": max_iter}
        return minimize(lambda: rosenbrock(x), [x], **options).loss

    assert len({solve(value, 12) for value in values}) == len(values)
    ends = [solve(value, 2000) for value in values]
    assert ends == pytest.approx([ends[0]] * len(ends), abs=1e-9)


def test_the_default_rule_is_that_of_the_signature():
    arguments = inspect.signature(MMSB).parameters
    assert BroydenRule(
        **{name: arguments[name].default for name in BroydenRule.__match_args__}
    ).is_default


@pytest.mark.parametrize("history_size", [2, 20])
def test_no_problem_of_a_batch_loses_pairs_to_another(history_size):
    starts = randn(20, 8)
    options = {"method": RiemannianLBFGS, "history_size": history_size, "preconditioner": None}
    x = starts.clone().requires_grad_()
    together = minimize_batch(
        lambda: torch.stack(list(map(rosenbrock, x))), [x], max_iter=10, **options
    )
    alone = [
        minimize(lambda y=y: rosenbrock(y), [y], max_iter=10, **options).loss
        for y in (start.clone().requires_grad_() for start in starts)
    ]
    assert together.loss.tolist() == pytest.approx(alone, rel=1e-6)
