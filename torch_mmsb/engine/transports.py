"""The paper's map 𝒯, from the tangent space of the last point to that of the trial."""

from ..arrays.ops import Array
from ..manifolds.kernel import Kernel, Move


class Transport:
    """𝒯 = DR(x, tu), which makes the slope of the 𝒯-Wolfe conditions the true one."""

    keeps_length = False  # If set, `Product` rescales each moved vector to its old length.

    def direction(self, kernel: Kernel, move: Move, out: Array) -> None:
        """𝒯(u)."""
        kernel.velocity(move, out)

    def vector(self, kernel: Kernel, move: Move, v: Array, out: Array) -> None:
        """𝒯(v) for the old gradient."""
        kernel.differential(move, v, out)

    def advance(
        self, kernel: Kernel, move: Move, euclidean: Array, g: Array, step: Array, change: Array
    ) -> None:
        """Set step = 𝒯(tu) and change = new g − 𝒯(g), and replace g and x by the new ones."""
        self.direction(kernel, move, step)
        step *= move.t
        self.vector(kernel, move, g, change)
        kernel.trial_gradient(move, euclidean, g)
        if not self.keeps_length:  # Else `Product` subtracts, once it has rescaled.
            kernel.ops.subtract(g, change, change)
        kernel.ops.copy(move.y, move.x)


class Scaled(Transport):
    """Sato and Iwai's scaled transport."""

    keeps_length = True


class Projection(Transport):
    """The projection onto the new tangent space."""

    def direction(self, kernel: Kernel, move: Move, out: Array) -> None:
        kernel.projection(move, move.u, out)

    def vector(self, kernel: Kernel, move: Move, v: Array, out: Array) -> None:
        kernel.projection(move, v, out)


class InverseRetraction(Projection):
    """Zhu and Sato's −R⁻¹(y, x)/t. It is defined for the step alone; the rest is projected."""

    def direction(self, kernel: Kernel, move: Move, out: Array) -> None:
        kernel.inverse(move, out)


TRANSPORTS = {
    "differentiated": Transport(),
    "projection": Projection(),
    "scaled": Scaled(),
    "inverse_retraction": InverseRetraction(),
}
