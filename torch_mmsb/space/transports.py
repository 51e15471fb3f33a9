"""The paper's map 𝒯, from the tangent space at the last point to the one at the trial point."""

from ..arrays.ops import Array
from ..manifolds.kernel import Kernel, Move


class Transport:
    """The differentiated retraction 𝒯 = DR(x, tu).

    With it, the slope in the 𝒯-Wolfe conditions is the true derivative of the loss along the curve.
    """

    keeps_length = False  # If set, `Product` rescales each moved vector to its old length.

    def direction(self, kernel: Kernel, move: Move, out: Array) -> None:
        """Write 𝒯(u) into `out`."""
        kernel.velocity(move, out)

    def vector(self, kernel: Kernel, move: Move, v: Array, out: Array) -> None:
        """Write 𝒯(v) into `out`, where v is the old gradient."""
        kernel.differential(move, v, out)

    def advance(
        self, kernel: Kernel, move: Move, euclidean: Array, g: Array, step: Array, change: Array
    ) -> None:
        """Set step = 𝒯(tu) and change = new g − 𝒯(g), and replace g and x by the new ones."""
        self.direction(kernel, move, step)
        step *= move.t
        self.vector(kernel, move, g, change)
        kernel.trial_gradient(move, euclidean, g)
        if not self.keeps_length:  # Otherwise `Product` rescales first, and then subtracts.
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
    """Zhu and Sato's −R⁻¹(y, x)/t. It applies only to the step, so the gradient is projected."""

    def direction(self, kernel: Kernel, move: Move, out: Array) -> None:
        kernel.inverse(move, out)


TRANSPORTS = {
    "differentiated": Transport(),
    "projection": Projection(),
    "scaled": Scaled(),
    "inverse_retraction": InverseRetraction(),
}
