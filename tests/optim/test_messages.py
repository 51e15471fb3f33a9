"""Messages that name the cause."""

import geoopt
import pytest
import torch
from torch import nn

from benchmarks.problems import fits
from torch_mmsb import MMSB, constrain, minimize

from ..support import on, randn, solve


def test_a_non_finite_gradient_names_its_parameter():
    spd = geoopt.SymmetricPositiveDefinite()
    model = nn.ParameterDict({"bias": torch.ones(2), "mean": on(spd, torch.eye(3))})
    with pytest.warns(UserWarning, match="'mean'.*non-finite gradient.*repeated eigenvalues"):
        minimize(lambda: spd.dist(model.mean, 2 * torch.eye(3)) + model.bias.sum(), model)


def test_a_plain_tensor_without_requires_grad_is_named():
    x, forgotten, frozen = randn(3).requires_grad_(), randn(2), nn.Parameter(randn(4), False)
    with pytest.warns(UserWarning, match="does not require a gradient") as caught:
        minimize(lambda: x @ x + forgotten @ forgotten + frozen @ frozen, [x, forgotten, frozen])
    assert ["with shape (2,)" in str(warning.message) for warning in caught] == [True]


def test_a_manifold_parameter_that_is_only_euclidean():
    a, x = randn(5, 5), geoopt.ManifoldParameter(geoopt.Sphere().random(5).double())
    with pytest.warns(UserWarning, match="only Euclidean.*manifold="):
        minimize(lambda: x @ a @ x, [x])


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("max_iterations", "max_iter"),
        ("gtol", "tolerance_grad"),
        ("precondition", "preconditioner"),
    ],
)
def test_a_misspelt_option(method, wrong, right):
    x = randn(2).requires_grad_()
    with pytest.raises(TypeError, match=f"'{wrong}'. Did you mean '{right}'"):
        method([x], **{wrong: 1})
    with pytest.raises(TypeError, match=f"Did you mean '{right}'"):
        minimize(x.sum, [x], method=method, **{wrong: 1})


@pytest.mark.parametrize("flag", ["overwrite", "swap"])
def test_a_manifold_lost_in_a_conversion_comes_back(flag):
    layer = constrain(nn.Linear(3, 2), "weight", geoopt.Sphere())
    switch = getattr(torch.__future__, f"set_{flag}_module_params_on_conversion")
    switch(True)
    try:
        layer.double()
    finally:
        switch(False)
    MMSB(layer.parameters())
    assert type(layer.weight.manifold) is geoopt.Sphere


def test_a_long_crawl_points_to_the_preconditioner():
    problem = fits.logistic(0)
    x = problem.parameters()
    assert "auto" not in solve(MMSB, lambda: problem.loss(*x), x, max_iter=20).message
    assert 'preconditioner="auto"' in solve(MMSB, lambda: problem.loss(*x), x, max_iter=400).message


def test_advice_fits_the_front_door():
    x = randn(9).requires_grad_()
    assert "Call step again" in solve(MMSB, lambda: x.cosh().sum(), [x], max_iter=1).message
    with pytest.warns(UserWarning, match=r"Raise max_iter or max_eval\.$"):
        assert "step" not in minimize(lambda: x.cosh().sum(), [x], max_eval=2).message
