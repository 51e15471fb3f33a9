"""The constants of `fit`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChunkPolicy:
    # The peak of a chunk's forward pass. With the backward pass it is up to twice as much.
    memory: int = 2**28
    most_rows: int = 4096  # Beyond this, small networks get no faster.
    trial_rows: int = 32  # The most on which the memory is measured.
    # Halves of a chunk differ too little from it to show mild class weights above rounding.
    parts: int = 8
    checked_rows: int = 256  # Chunks are cut into parts until so many rows have been seen.
    # A random loss is drawn so often. A gap of so many standard errors has odds of 1 in 6000.
    draws: int = 6
    standard_errors: float = 10
    statistics_rows: int = 2**15  # They give a running mean to within 0.6% of a deviation.


@dataclass(frozen=True)
class Policy:
    chunks: ChunkPolicy = ChunkPolicy()
