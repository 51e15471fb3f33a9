"""A rule under Kronecker factors M alone, for a problem too large to keep a history of pairs."""

from ..arrays.numbers import Flag, Gram
from ..arrays.ops import quiet
from ..descent.memory import Heading
from ..descent.rule import Rule
from ..descent.run import Run
from ..space.base import Space
from .maps.secant import SecantScaling
from .preconditioned import Preconditioned


class Rescaled(Preconditioned):
    """P is γM with γ = ⟨s, y⟩/⟨y, My⟩. The rule needs My anyway, so γ costs no further product."""

    _preconditioner: SecantScaling

    def __init__(self, space: Space, rule: Rule, scaling: SecantScaling) -> None:
        super().__init__(space, rule, scaling)

    @quiet
    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        """γ multiplies only the inner products and the coefficients, which saves passes."""
        rows = self.space.covectors(self.space.rows()[..., ::2, :])
        images = self._preconditioner.unscaled(rows)
        products = self._products(rows, images, [gram[0][0], gram[2][2]])
        gamma = self._preconditioner.rescale(products[1][1])
        own = self._pair_gram([[gamma * value for value in row] for row in products], gram, run)
        return self._aim(problems, run, own, images, self._coefficients(own, run), heading, gamma)
