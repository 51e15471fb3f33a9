"""torch's own inputs for optimizer checks, as it uses them for `torch.optim.LBFGS`.

The wheel ships the inputs but not the tests, so the checks that apply are restated here.
"""

import copy

import pytest
import torch
from torch import nn

from ..support import assert_identical

# This import would freeze torch's global flags for all other tests.
with torch.backends.__allow_nonbracketed_mutation():
    from torch.testing._internal import common_optimizers

LBFGS = next(info for info in common_optimizers.optim_db if info.optim_cls is torch.optim.LBFGS)
INPUTS = [case for case in LBFGS.optim_inputs_func("cpu") if "line_search_fn" not in case.kwargs]
each_input = pytest.mark.parametrize("case", INPUTS, ids=lambda case: case.desc)


@pytest.mark.parametrize(
    "case",
    common_optimizers.get_error_inputs_for_all_optims("cpu", torch.float32),
    ids=lambda case: case.optimizer_error_input.desc,
)
def test_errors(method, case):
    given = case.optimizer_error_input
    # The patterns for a bad lr are torch's own wording.
    pattern = "lr must be" if "lr" in given.kwargs else case.error_regex
    params = [nn.Parameter(torch.ones(1))] if given.params is None else given.params
    with pytest.raises(case.error_type, match=pattern):
        method(copy.deepcopy(params), **given.kwargs)


@each_input
@pytest.mark.parametrize("schedulers", LBFGS.scheduler_inputs)
def test_the_loss_falls_under_schedulers(method, case, schedulers):
    layer, inputs = nn.Linear(5, 10), torch.randn(5)
    optimizer = method(layer.parameters(), **case.kwargs)
    attached = [make(optimizer) for make in schedulers]
    start = layer(inputs).square().sum().item()
    sign = -1 if case.kwargs.get("maximize") else 1
    for _ in range(3):
        loss = sign * optimizer.step(lambda: sign * layer(inputs).square().sum()).item()
        for scheduler in attached:
            plateau = isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            scheduler.step(*[loss] * plateau)
    assert loss < 1e-6 * start


@each_input
@pytest.mark.filterwarnings("ignore:No parameter received", "ignore:The line search failed")
@pytest.mark.parametrize("gradient", [None, torch.zeros_like, torch.ones_like, torch.randn_like])
@pytest.mark.parametrize("loss", [lambda: 1, lambda: torch.tensor([1]), lambda: torch.ones(1)])
def test_toy_closures_do_not_raise_and_survive_a_reload(method, case, gradient, loss):
    parameters = [nn.Parameter(torch.randn(2, 3)) for _ in range(2)]
    before = copy.deepcopy(parameters)
    optimizer = method(parameters, **case.kwargs)

    def closure():
        for parameter in parameters:
            parameter.grad = gradient and gradient(parameter)
        return loss()

    assert optimizer.step(closure) == 1
    if gradient in (None, torch.zeros_like):
        assert all(map(torch.equal, parameters, before))
    else:
        assert not optimizer.result.converged
    twin = method(before)
    twin.load_state_dict(optimizer.state_dict())
    assert_identical(twin.state_dict(), optimizer.state_dict())
    assert method.__name__ in repr(twin)


def test_state_dict_hooks_and_extra_keys(method):
    optimizer = method([{"params": [nn.Parameter(torch.ones(2))], "name": "head"}])
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups[0]["name"] == "head"
