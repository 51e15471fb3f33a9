"""Each example ends in its own check against a known answer, and in a picture."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

ROOT = Path(__file__).parents[1]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "distributed"]
SLOW = dict.fromkeys(
    ["eigenvectors", "quantisation", "sparse_autoencoder", "thomson"], pytest.mark.full
)


@pytest.mark.parametrize(
    "path", [pytest.param(p, marks=SLOW.get(p.stem, ()), id=p.stem) for p in EXAMPLES]
)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    assert plt.imread(tmp_path / "out" / f"{path.stem}.png").std() > 0


@pytest.mark.full
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its fully_shard does not run on the CPU")
def test_torchrun_example():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "examples/distributed.py"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("variance") == 2
