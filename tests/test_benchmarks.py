"""The benchmarks measure what they say. No time is asserted."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.harness import small_solvers
from benchmarks.harness.meter import LossMeter, Meter, peak_bytes
from benchmarks.harness.profiles import profile
from benchmarks.harness.solvers import OURS, PEERS, orthogonal_adam, peers_of
from benchmarks.problems import cutest, nist, well_scaled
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


@pytest.mark.parametrize("orthogonal_map", ["cayley", "householder"])
def test_adam_on_torchs_frames_starts_where_we_do_and_is_stopped_at_a_loss(orthogonal_map):
    problem = well_scaled.digits(0)
    adam = partial(orthogonal_adam, lr=0.03, orthogonal_map=orthogonal_map)
    start = problem.loss(*problem.start).item()
    assert LossMeter(problem, 1).run(adam).loss == pytest.approx(start, rel=1e-4)
    stopped = LossMeter(problem, 100, start / 2).run(adam)
    assert stopped.loss <= start / 2 < LossMeter(problem, stopped.calls - 1).run(adam).loss
    assert set(peers_of(problem)) - set(peers_of(well_scaled.rayleigh(0))) == {
        "torch orthogonal Adam"
    }


def test_sdplib_format_on_the_five_cycle(tmp_path):
    rows = [f"0 1 {i} {i} 0.5\n{i} 1 {i} {i} 1" for i in range(1, 6)]
    rows += [f"0 1 {i} {j} -0.25" for i, j in [(1, 2), (2, 3), (3, 4), (4, 5), (1, 5)]]
    (tmp_path / "cycle.dat-s").write_text("\n".join([" 5", "1", "5", "{1,1,1,1,1}", *rows]))
    problem = well_scaled.sdplib(tmp_path / "cycle.dat-s")
    y = problem.parameters()
    assert -minimize(lambda: problem.loss(*y), y).loss == pytest.approx((25 + 5 * 5**0.5) / 8)


NIST_FILE = """Model:         Exponential Class
               2 Parameters (b1 and b2)

               log[y] = b1 - b2*x1
                        * exp[-x2]  +  e

  b1 =   2    3    1.0E+00  1E-3
  b2 =   1    0.5  2.0E+00  1E-3

Residual Sum of Squares:                    {}

Data:   y   x1  x2
"""


def test_nists_format_against_linear_least_squares(tmp_path):
    table = 1 + np.random.default_rng(0).random((9, 3))
    design = np.stack([np.ones(9), table[:, 1] * np.exp(-table[:, 2])], 1)
    best = np.linalg.lstsq(design, np.log(table[:, 0]))[1][0]
    rows = "\n".join(" ".join(map(str, row)) for row in table)
    (tmp_path / "Line.dat").write_text(NIST_FILE.format(best) + rows)
    first, second = nist.read(tmp_path / "Line.dat")
    assert (first.start.tolist(), second.start.tolist()) == ([2, 1], [3, 0.5])
    for trace in (small_solvers.ours(first), small_solvers.scipys(second, "BFGS")):
        assert best * (1 - 1e-9) <= trace.final <= first.goal
        assert 1 < trace.calls_to(first.goal) <= len(trace.losses)


@pytest.mark.full
def test_a_bounded_problem_of_cutest_has_its_published_optimum():
    assert small_solvers.ours(cutest.load("HS4", seed=0)).final == pytest.approx(8 / 3)


def test_performance_profile():
    costs = np.array([[1, 2], [6, 2], [math.inf, 5], [math.inf, math.inf]])
    shares = profile(costs, np.array([1, 2, 3]))
    assert shares.tolist() == [[0.25, 0.25, 0.5], [0.5, 0.75, 0.75]]


def test_the_memory_gauge_sees_tensors_and_arrays():
    tensors, others = peak_bytes(lambda: (torch.empty(2**20, dtype=torch.uint8), np.ones(2**18)))
    assert tensors == 2**20
    assert others == pytest.approx(2**21, rel=0.1)
