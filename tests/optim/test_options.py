import math

import pytest

from torch_mmsb import MMSB, RiemannianCG, RiemannianLBFGS

from ..support import Model


@pytest.mark.parametrize(
    ("cls", "name", "values", "allowed"),
    [
        (MMSB, "xi", [-0.1, 1.1, math.nan, "0.1", True], r"\[0, 1\]"),
        (MMSB, "phi", ["sr1", 4, -1, None], r"'bfgs', 'dfp', 'preconvex'.*\[0, 4\)"),
        (MMSB, "regularizer", ["none", None, {}], "'li_fukushima', 'powell'"),
        (MMSB, "nu_hat", [0, -1, math.inf], "> 0"),
        (MMSB, "scaling", ["none", 1.0, (1,), (1, 0), ("a", "b")], "'auto', 'paper'.*pair"),
        (MMSB, "lr", [-1, math.inf, None], "≥ 0"),
        (MMSB, "transport", ["parallel"], "'differentiated'.*'inverse_retraction'"),
        (MMSB, "c1", [0, 1], r"\(0, 1\)"),
        (MMSB, "c2", [0, 1], r"\(0, 1\)"),
        (MMSB, "strong_wolfe", ["yes", None], "True, False"),
        (MMSB, "max_iter", [-1, 2.5, None], "integer"),
        (MMSB, "max_eval", [0, 2.5], "integer"),
        (MMSB, "tolerance_grad", [-1, math.nan], "≥ 0"),
        (MMSB, "distributed", ["yes", 1], "process group"),
        (RiemannianCG, "beta", ["ls"], "'hz', 'dy', 'fr', 'prp', 'hs'"),
        (RiemannianCG, "mu", [0.25], "> 1/4"),
        (RiemannianLBFGS, "history_size", [0, 1.5], "integer"),
    ],
)
def test_a_bad_option_is_named_with_its_allowed_values(cls, name, values, allowed):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} must be .*{allowed}"):
            cls(Model().parameters(), **{name: value})
        with pytest.raises(ValueError, match=f"^{name} must be"):
            cls([{"params": Model().parameters(), name: value}])


def test_options_that_depend_on_each_other():
    with pytest.raises(ValueError, match="c1 < c2"):
        MMSB(Model().parameters(), c1=0.5, c2=0.4)
    with pytest.raises(ValueError, match=r"nu_hat must be in \(0, 1\)"):
        MMSB(Model().parameters(), regularizer="powell", nu_hat=2)
    with pytest.raises(ValueError, match="init_process_group"):
        MMSB(Model().parameters(), distributed=True)


def test_weight_decay_which_would_change_the_loss_is_refused():
    with pytest.raises(ValueError, match="weight_decay is not an option"):
        MMSB([{"params": Model().parameters(), "weight_decay": 1}])


def test_groups_must_agree(method):
    model = Model()
    with pytest.raises(ValueError, match="disagree on lr"):
        method([{"params": [model.frame], "lr": 0.1}, {"params": [model.rows]}])
    optimizer = method([{"params": [model.frame]}, {"params": [model.rows]}])
    with pytest.raises(ValueError, match="disagree on c2"):
        optimizer.add_param_group({"params": [model.bias], "c2": 0.123})
    assert len(optimizer.param_groups) == 2
    optimizer.param_groups[1]["max_iter"] = 3
    with pytest.raises(ValueError, match="disagree on max_iter"):
        optimizer.step(model.loss)


def test_options_follow_a_schedule():
    ends = []
    for xi in (0.1, 1.0):
        model = Model()
        optimizer = MMSB(model.parameters(), max_iter=3)
        optimizer.step(model.loss)
        optimizer.param_groups[0].update(xi=xi, max_iter=2)
        optimizer.step(model.loss)
        assert optimizer.result.iterations == 5
        ends.append(optimizer.result.loss)
    assert ends[0] != ends[1]
