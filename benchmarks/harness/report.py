"""The tables and the picture of a race."""

import math
from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt

from ..problems.fits import FITS
from .solvers import PEERS

PATIENCE = 6  # A solver is stopped at this multiple of the time of `minimize`.
REAL = [make.__name__ for make in FITS]


def _cell(value: float, form: str = ".0f", endless: str = "–") -> str:
    return format(value, form) if math.isfinite(value) else endless


def _lead(rows: dict) -> tuple[str, float]:
    """The fastest peer, and its time as a multiple of ours."""
    peer = min((peer for peer in PEERS if peer in rows), key=lambda peer: rows[peer]["seconds"])
    return peer, rows[peer]["seconds"] / rows["minimize"]["seconds"]


def _times(ratio: float) -> str:
    return f"{ratio:.1f}×" if math.isfinite(ratio) else f"over {PATIENCE}×"


def _families(results: dict) -> dict[str, dict]:
    families = {
        "Real fits in their own units": {n: rows for n, rows in results.items() if n in REAL},
        "Well-scaled problems": {n: rows for n, rows in results.items() if n not in REAL},
    }
    return {title: family for title, family in families.items() if family}


def report(results: dict) -> str:
    lines = []
    for title, family in _families(results).items():
        lines += [
            f"| {title} | Calls | ms | Fastest peer | Speed-up | Over plain `MMSB` |",
            "|---|--:|--:|---|--:|--:|",
        ]
        for name, rows in family.items():
            (peer, lead), ours = _lead(rows), rows["minimize"]
            lines.append(
                f"| {name} | {_cell(ours['calls'])} | {_cell(1e3 * ours['seconds'])} "
                f"| {peer if math.isfinite(lead) else '–'} | {_times(lead)} "
                f"| {_times(rows['MMSB']['seconds'] / ours['seconds'])} |"
            )
        calls = geometric_mean(rows["minimize"]["calls"] for rows in family.values())
        leads = [_lead(rows)[1] for rows in family.values()]
        mean = geometric_mean(lead if math.isfinite(lead) else PATIENCE for lead in leads)
        lines += [f"| Geometric mean | {calls:.0f} | | | {mean:.1f}× | |", ""]
    lines += [
        "| Problem | Solver | ms | Calls | Own µs a call | Peak KiB | Not done | Setting |",
        "|---|---|--:|--:|--:|--:|--:|---|",
    ]
    for name, rows in results.items():
        lines += [
            f"| {'' if index else name} | {solver} "
            f"| {_cell(1e3 * row['seconds'], '.1f', _times(math.inf))} | {_cell(row['calls'])} "
            f"| {_cell(1e6 * row['own'])} | {row['memory'] / 1024:.0f} "
            f"| {row['failures']} | {row['setting']} |"
            for index, (solver, row) in enumerate(rows.items())
        ]
    return "\n".join(lines)


def plot(results: dict, path: Path) -> None:
    families = _families(results)
    figure, axes = plt.subplots(
        1, len(families), figsize=(10, 3.3), squeeze=False, sharex=True, layout="constrained"
    )
    for axis, (title, family) in zip(axes[0], families.items(), strict=True):
        leads = [_lead(rows)[1] for rows in family.values()]
        bars = axis.barh(list(family), [x if math.isfinite(x) else PATIENCE for x in leads])
        axis.bar_label(bars, list(map(_times, leads)), padding=3)
        axis.axvline(1, color="black", linewidth=0.8)
        axis.set(title=title, xlabel="speed-up of minimize over the fastest tuned peer")
        axis.margins(x=0.2)
        axis.invert_yaxis()
        axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
