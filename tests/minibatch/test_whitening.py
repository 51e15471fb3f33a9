import numpy as np
import torch

from torch_mmsb.closure.objective import Objective
from torch_mmsb.engine.single import SingleSpace
from torch_mmsb.minibatch.policy import MomentumPolicy
from torch_mmsb.minibatch.whitening import Whitening
from torch_mmsb.preconditioners.kronecker import Kronecker

from ..manifolds.cases import aimed
from ..support import randn


def test_it_finds_the_inverse_root_of_the_second_moment():
    x = randn(4, 3).requires_grad_()
    x.grad = randn(4, 3)
    product, _ = aimed([x])
    base = Kronecker(product.flat.layout(), product.rows(), product.flat.ops)
    whitening = Whitening(
        SingleSpace(product, Objective(float, [x])), base, seed=0, policy=MomentumPolicy()
    )
    turns = (torch.linalg.qr(randn(n, n)).Q for n in (4, 3))
    left, right = (q * torch.logspace(0, 2, len(q)) @ q.T for q in turns)
    for _ in range(1000):
        x.grad = left @ randn(4, 3) @ right
        whitening.note(product.restart()[0][0] ** 0.5)
    root = torch.kron(left.contiguous(), right.contiguous()).numpy()
    spectrum = np.linalg.eigvals(base(np.eye(12)) @ root).real
    assert np.linalg.cond(root) > 9000
    assert spectrum.max() < 8 * spectrum.min()
