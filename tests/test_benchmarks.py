"""The benchmarks measure what they say. No time is asserted."""

import math

import numpy as np
import pytest
import torch

from benchmarks import paper
from benchmarks.harness.meter import Meter, peak_bytes
from benchmarks.harness.solvers import OURS, PEERS
from benchmarks.problems import well_scaled
from benchmarks.race import replay
from torch_mmsb import minimize


@pytest.mark.filterwarnings("ignore")  # The peers warn of each failed search.
@pytest.mark.parametrize("name", OURS | PEERS)
def test_every_solver_is_stopped_at_the_same_true_norm(name):
    problem, solve = well_scaled.thomson(0, 6), (OURS | PEERS)[name][0]
    problem.tolerance = 1e-3
    judged = Meter(problem, 60).run(solve)
    replayed = replay(judged, solve)
    assert (replayed.reached, replayed.calls) == (True, judged.calls)
    assert problem.loss(*replayed.point).item() == pytest.approx(6 * math.sqrt(2) + 1.5, rel=1e-5)
    assert not Meter(problem, calls=judged.calls - 1).run(solve).reached


def test_sdplib_format_on_the_five_cycle(tmp_path):
    rows = [f"0 1 {i} {i} 0.5\n{i} 1 {i} {i} 1" for i in range(1, 6)]
    rows += [f"0 1 {i} {j} -0.25" for i, j in [(1, 2), (2, 3), (3, 4), (4, 5), (1, 5)]]
    (tmp_path / "cycle.dat-s").write_text("\n".join([" 5", "1", "5", "{1,1,1,1,1}", *rows]))
    problem = well_scaled.sdplib(tmp_path / "cycle.dat-s")
    y = problem.parameters()
    assert -minimize(lambda: problem.loss(*y), y).loss == pytest.approx((25 + 5 * 5**0.5) / 8)


def test_performance_profile():
    costs = np.array([[1, 2], [6, 2], [math.inf, 5], [math.inf, math.inf]])
    shares = paper.profile(costs, np.array([1, 2, 3]))
    assert shares.tolist() == [[0.25, 0.25, 0.5], [0.5, 0.75, 0.75]]


def test_the_memory_gauge_sees_tensors_and_arrays():
    tensors, others = peak_bytes(lambda: (torch.empty(2**20, dtype=torch.uint8), np.ones(2**18)))
    assert tensors == 2**20
    assert others == pytest.approx(2**21, rel=0.1)
