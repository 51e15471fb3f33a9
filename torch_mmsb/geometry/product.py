"""All parameters as one point on one product manifold. Only floats leave this class."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from . import arrays
from .arrays import Array, Quiet, quiet
from .blocks import Block, make_blocks
from .buffers import Gram, Pairs, add_grams
from .factor import Factor, total
from .fused_factor import make_factors
from .transports import TRANSPORTS


class Product(Quiet):
    """The accepted point x, its gradient g, the pairs (s, y), and a unit direction u.

    It lives for one `step`. Call `load`, `start`, then any number of `aim`, `move`, `slope` and
    `accept`, and at last `save`.
    """

    def __init__(self, parameters: list[Tensor], transport: str) -> None:
        super().__init__()
        self.parameters = parameters
        self.blocks, self._copies = make_blocks(parameters)
        self.eps = max((torch.finfo(p.dtype).eps for p in parameters), default=0.0)
        largest = min((torch.finfo(p.dtype).max for p in parameters), default=math.inf)
        self.longest_step = math.sqrt(largest) / 64  # Its square must not overflow.
        self.at_trial = False
        self._transport = TRANSPORTS[transport]
        self._factors: list[Factor] = []

    @quiet
    def strays(self, ulps: float) -> set[Tensor]:
        """The parameters of every block that is farther than this from its manifold."""
        return {
            piece.parameter
            for block in self.blocks
            if block.kernel.ndim or not block.kernel.ambient_metric
            if not block.kernel.violation(block.point()) <= ulps * _eps(block)
            for piece in block.pieces
        }

    def load(self, pairs: Pairs, capacity: int) -> None:
        self._factors = make_factors(self.blocks, self._transport, capacity)
        for factor in self._factors:
            for buffer in factor.buffers:
                buffer.load(pairs)

    def save(self, capacity: int) -> Pairs:
        """Free the work arrays, and return the pairs as new tensors."""
        for factor in self._factors:
            factor.close()
        pairs = {
            p: (p.new_empty((capacity, *p.shape)), p.new_empty((capacity, *p.shape)))
            for p in self.parameters
        }
        for factor in self._factors:
            for buffer in factor.buffers:
                buffer.save(pairs)
        return pairs

    @quiet
    def start(self, pairs: int) -> Gram:
        """Take the parameters and their gradients as the accepted point."""
        for factor in self._factors:
            factor.open()
        for block in self.blocks:
            block.ops.copy(block.point(), block.x)
            block.kernel.gradient(block.x, block.gradient(), block.vectors[0, ...])
        return self._measure(pairs)

    @quiet
    def adopt_pairs(self, pairs: int) -> Gram:
        """Project pairs that may stem from another point onto the tangent space."""
        for block in self.blocks:
            for batch in block.batches(1, 1 + 2 * pairs):
                block.kernel.tangent(block.x, batch, batch)
        return self._measure(pairs)

    def aim(self, coefficients: list[float]) -> None:
        """Set u to this combination of g, s₁, y₁, …"""
        for factor in self._factors:
            factor.aim(coefficients)

    def move(self, t: float) -> bool:
        """Put the parameters at R(x, t·u). False if that is no point of the manifold."""
        self.at_trial = True
        for factor in self._factors:
            if not factor.move(t):
                return False
        self._publish()
        return True

    def settle(self) -> None:
        """Finish the work that `accept` and `aim` may put off, which reads `.grad`."""
        for factor in self._factors:
            factor.settle()

    def undo(self) -> None:
        """Put the parameters back at x, exactly."""
        if self.at_trial:
            self.settle()
            for block in self.blocks:
                block.write(block.x)
            self._publish()
            self.at_trial = False

    def _publish(self) -> None:
        for parameter, copy in self._copies:
            parameter.copy_(copy)
        torch.autograd.graph.increment_version(self.parameters)  # NumPy's writes do not count.

    def slope(self) -> float:
        """⟨g, 𝒯(u)⟩ at the trial point."""
        slope = 0.0
        for factor in self._factors:
            slope += factor.slope()
        return slope

    def accept(self, t: float, slot: int, pairs: int) -> Gram:
        """Make the trial whose slope was taken last the accepted point.

        Its pair goes into `slot` of the `pairs` now held.
        """
        self.at_trial = False
        if len(self._factors) == 1:
            return self._factors[0].accept(t, slot, pairs)
        return add_grams([factor.accept(t, slot, pairs) for factor in self._factors], 1 + 2 * pairs)

    def _measure(self, pairs: int) -> Gram:
        return add_grams([factor.measure(pairs) for factor in self._factors], 1 + 2 * pairs)

    @quiet
    def slope_at_rest(self) -> float:
        """⟨g, u⟩ for the gradient now in `.grad`, with the parameters at x."""
        slopes = []
        for block in self.blocks:
            both = torch.stack([torch.as_tensor(block.u)] * 2)
            vectors = block.ops.view(both)
            block.kernel.gradient(block.x, block.gradient(), vectors[0, ...])
            slopes.append(block.kernel.gram(block.x, vectors)[0, 1])
        return total(slopes)

    @quiet
    def isolate_steady_gradient(self, ratio: float) -> Gram:
        """Set s₁ to the entries of g that the trial changed by under `ratio` times their size."""
        for block in self.blocks:
            g, s, y = (block.vectors[row, ...] for row in range(3))
            block.kernel.gradient(block.point(), block.gradient(), y)
            for old, steady, new in _slabs(g, s, y):
                torch.mul(old, (new - old).abs() < ratio * old.abs(), out=steady)
            block.kernel.tangent(block.x, s, s)
        return self._measure(1)

    def leave_boundary(self) -> None:
        """Move points that lie at the edge of their manifold a little inside."""
        for block in self.blocks:
            block.write(block.kernel.interior(block.point()))
        self._publish()

    @quiet
    def extent(self) -> float:
        """The t at which the coordinates that u moves have changed by their own size."""
        self.settle()
        overlap = total([_absolute_dot(block.x, block.u) for block in self.blocks])
        square = total([block.ops.dot(block.u, block.u) for block in self.blocks])
        return overlap / square if square > 0 else 0.0

    @quiet
    def slope_terms(self) -> float:
        """Σ|Gᵢuᵢ|: the size of the terms that cancel in a slope."""
        return total([_absolute_dot(block.gradient(), block.u) for block in self.blocks])


def _eps(block: Block) -> float:
    return torch.finfo(block.pieces[0].values.dtype).eps


def _slabs(*operands: Array) -> Iterable[tuple[Tensor, ...]]:
    flat = (torch.as_tensor(operand).reshape(-1).split(arrays.SLAB) for operand in operands)
    return zip(*flat, strict=True)


def _absolute_dot(a: Array, b: Array) -> Array:
    return sum((p * q).abs().sum() for p, q in _slabs(a, b))
