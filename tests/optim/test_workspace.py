"""Nothing goes stale when the user changes something between two steps."""

import geoopt
import pytest
import torch
from torch import nn

from torch_mmsb.manifolds import Box

from ..support import on, randn


class Parts(nn.Module):
    def __init__(self, kinds):
        super().__init__()
        torch.manual_seed(0)
        self.rows, self.plain = on(geoopt.Sphere(), randn(4, 3)), nn.Parameter(randn(70))
        self.spare = nn.Parameter(randn(5), requires_grad=False)
        if kinds == "all":
            self.bounded = on(Box(-1, 1), torch.zeros(6).double())
            self.covariance = on(geoopt.SymmetricPositiveDefinite(), torch.eye(3).double())

    def loss(self):
        terms = (((x - 2).flatten() * torch.linspace(1, 9, x.numel())) for x in self.parameters())
        return sum(term.square().sum() + term.sin().sum() for term in terms)


def narrow_the_box(model, optimizer):
    if hasattr(model, "bounded"):
        model.bounded.manifold.high.data.fill_(0.1)


CHANGES = {
    "nothing": lambda model, optimizer: None,
    "weights": lambda model, optimizer: model.plain.data.mul_(0.5),
    "off the manifold": lambda model, optimizer: model.rows.data.mul_(2),
    "memory": lambda model, optimizer: setattr(model.plain, "data", model.plain.data.flip(0)),
    "strides": lambda model, optimizer: setattr(
        model.rows, "data", model.rows.data.T.contiguous().T
    ),
    "frozen": lambda model, optimizer: model.plain.requires_grad_(False),
    "thawed": lambda model, optimizer: model.spare.requires_grad_(True),
    "manifold": lambda model, optimizer: setattr(model.rows, "manifold", Box(-0.5, 0.5)),
    "bounds": narrow_the_box,
    "option": lambda model, optimizer: optimizer.param_groups[0].update(c2=0.05, max_iter=5),
    "transport": lambda model, optimizer: optimizer.param_groups[0].update(transport="projection"),
    "cleared": lambda model, optimizer: optimizer.state.clear(),
    "pair": lambda model, optimizer: optimizer.state[model.plain]["previous_step"].mul_(2),
}


@pytest.mark.filterwarnings("ignore:Projected")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kinds", ["compiled", "all"])
@pytest.mark.parametrize("preconditioner", [None, "learned"])
@pytest.mark.full
def test_a_kept_workspace_gives_the_steps_of_a_new_one(method, preconditioner, kinds, change):
    ends = []
    for keeps in (True, False):
        model = Parts(kinds)
        optimizer = method(model.parameters(), max_iter=2, preconditioner=preconditioner)
        for step in range(4):
            if step == 2:
                CHANGES[change](model, optimizer)
            if not keeps:
                optimizer._workspace = None
            optimizer.step(model.loss)
        ends.append(model.state_dict())
    torch.testing.assert_close(*ends, rtol=0, atol=0)


def test_a_bad_option_is_refused_until_it_is_mended(method):
    model = Parts("compiled")
    optimizer = method(model.parameters(), max_iter=1)
    optimizer.step(model.loss)
    optimizer.param_groups[0]["c2"] = 2
    for _ in range(2):
        with pytest.raises(ValueError, match="c2"):
            optimizer.step(model.loss)
    optimizer.param_groups[0]["c2"] = 0.5
    optimizer.step(model.loss)
    assert optimizer.result.iterations == 2
