"""The time of a process's first small fit, with all imports."""

import subprocess
import sys
import time

START = """
import torch
torch.manual_seed(0)
a, x = torch.randn(100, 100).double(), torch.randn(100).double()
"""
OURS = """
import geoopt, torch_mmsb
x = geoopt.ManifoldParameter(x / x.norm(), geoopt.Sphere())
"""
PROGRAMS = {
    "`torch.optim.LBFGS`": """
optimizer = torch.optim.LBFGS([x.requires_grad_()], max_iter=1000, line_search_fn="strong_wolfe")
def closure():
    x.grad = None
    loss = x @ a @ x / (x @ x)
    loss.backward()
    return loss
optimizer.step(closure)
""",
    "`minimize`": OURS + "torch_mmsb.minimize(lambda: x @ a @ x, [x])",
    "`MMSB`": OURS + "torch_mmsb.MMSB([x], max_iter=1000).step(lambda: x @ a @ x)",
}


def seconds(program: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-W", "ignore", "-c", START + program], check=True)
    return time.perf_counter() - started


def main() -> None:
    rounds = [list(map(seconds, PROGRAMS.values())) for _ in range(7)]
    best = list(map(min, zip(*rounds, strict=True)))
    print("| First fit with | Seconds | Ratio |\n|---|--:|--:|")
    for name, value in zip(PROGRAMS, best, strict=True):
        print(f"| {name} | {value:.2f} | {value / best[0]:.2f} |")


if __name__ == "__main__":
    main()
