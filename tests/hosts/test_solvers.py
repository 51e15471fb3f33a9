"""The errors that GPyTorch and torchdiffeq raise at a trial point only shorten the step."""

import gpytorch
import pytest
import torch
from torchdiffeq import odeint

from torch_mmsb import minimize


def test_a_stiff_trial_in_torchdiffeq():
    times, start = torch.linspace(0, 5, 6).double(), torch.tensor([0.5]).double()
    failures = []

    def path(a, b):
        try:
            return odeint(lambda _, y: a * y + b * y * y, start, times, rtol=1e-5, atol=1e-7)
        except AssertionError:
            failures.append(1)
            raise

    data, rates = path(1, -1), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    minimize(lambda: (path(*rates) - data).square().sum(), [rates], tolerance_grad=1e-5)
    assert failures
    assert rates.tolist() == pytest.approx([1, -1], abs=1e-3)


class Process(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")
@pytest.mark.filterwarnings("ignore:.*raw_noise.*mean nothing")
@pytest.mark.parametrize(("seed", "noise"), [(0, 0.2), (2, 0.2), (0, 0.02), (5, 0.02), (1, 0.0)])
def test_gpytorch_in_float32_ends_where_float64_does(seed, noise):
    torch.manual_seed(seed)
    x = torch.rand(60)
    y = (6 * x).sin() + noise * torch.randn(60)
    model = Process(x, y)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    single = minimize(lambda: evidence(model(x), y), model, maximize=True)
    # Without noise in the data, the best `raw_noise` is minus infinity.
    assert single.converged or (not noise and "raw_noise" in single.message)
    model = Process(x, y).double()
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    double = minimize(lambda: evidence(model(x.double()), y.double()), model, maximize=True)
    assert single.loss == pytest.approx(double.loss, abs=0.03)
