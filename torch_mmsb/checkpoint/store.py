"""Carries the pairs and the direction of one problem from the state into a step and back."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..descent.direction import Direction
from ..descent.line_search import WolfeSearch
from ..descent.memory import StepMemory
from ..descent.rule import Rule
from ..descent.run import Run
from ..preconditioning.automatic import kind_of, make_direction
from ..preconditioning.choice import Choice, Kind
from ..preconditioning.maps import base
from ..preconditioning.maps.base import SavedRows
from ..space.flat import FlatView
from ..space.product import Product
from ..space.single import SingleSpace
from . import layout
from .learned import entries_of, state_from
from .migration import adopt_lie_coordinates

# The names of a history's rows. A rule that keeps a history saves them as its pairs, in the form of
# tangent vectors.
HISTORY = ("history_steps", "history_changes")


class Store:
    def __init__(self, state: layout.State, rule: Rule) -> None:
        self._state, self._rule = state, rule

    def load_pair(self, product: Product, may_change_metric: bool) -> None:
        """Give the product the newest pair, in the coordinates that the run had."""
        numbers = layout.newest_entry(self._state)
        if not may_change_metric:
            product.can_change_metric = False
        elif numbers["alternative"]:
            product.use_alternative()
        pairs = layout.read_pairs(self._state, product.parameters, self._rule)
        slot = max(numbers.get("newest", 0), 0) if self._rule.keeps_history else 0
        product.load(*({p: rows.narrow(0, slot, 1) for p, rows in side.items()} for side in pairs))

    @contextmanager
    def direction(self, space: SingleSpace, choice: Choice, run: Run) -> Iterator[Direction]:
        """Yield the direction for a step, and save its state however the step ends."""
        state, product = self._state, space.product
        direction = self._load(space, choice)
        if not run.memory.pairs:
            direction.forget(True)
        could_change, saves = product.can_change_metric, not product.is_collective
        try:
            layout.release(state, product.parameters)
            yield direction
            saves = True
        finally:
            space.retreat(True)
            if could_change and not product.can_change_metric:
                layout.write_run(state, run, self._rule, alternative=True)
            if not direction.is_saved:  # The next step could not resume a search that was cut.
                run.memory, run.search = StepMemory(), WolfeSearch()
            if saves:
                self._save(direction, product)
            else:  # Saving is a collective, and this rank may be the only one that has raised.
                run.memory, run.search = StepMemory(), WolfeSearch()

    def _load(self, space: SingleSpace, choice: Choice) -> Direction:
        flat, saved = space.product.flat, self._state[space.product.parameters[0]].get("learned")
        kind = Kind(saved) if saved is not None and Kind(saved) in choice.kinds else None
        if kind is Kind.GIVEN and choice.option == "learned":
            kind = None
        direction = make_direction(space, choice, kind)
        if not (fresh := direction.state()):
            return direction
        adopt_lie_coordinates(self._state, flat)
        pairs = self._own_history(flat) if self._rule.keeps_history else {}
        wanted = {name: value for name, value in fresh.items() if name not in pairs}
        learned = state_from(self._state, wanted, flat)
        if learned is None and pairs:  # The pairs outlive a change of the preconditioner.
            history = {n: v for n, v in wanted.items() if n.startswith("history_") or n == "newest"}
            learned = wanted | (state_from(self._state, history, flat) or {})
        if learned is not None:
            direction.load(learned | pairs)
        return direction

    def _own_history(self, flat: FlatView) -> base.State:
        steps, changes = map(flat.pack, layout.read_pairs(self._state, flat.parameters, self._rule))
        return dict(
            zip(HISTORY, (SavedRows(steps), SavedRows(flat.covectors(changes))), strict=True)
        )

    def _save(self, direction: Direction, product: Product) -> None:
        flat, learned = product.flat, direction.state()
        if self._rule.keeps_history:
            steps, changes = (learned.pop(name).array for name in HISTORY)
            pairs = flat.unpack(steps), flat.unpack(flat.vectors(changes))
        else:
            pairs = product.save()  # type: ignore[assignment]
        layout.write_pairs(self._state, pairs, self._rule)
        if learned:
            for parameter, entry in entries_of(learned, flat).items():
                self._state[parameter] = (
                    self._state[parameter] | entry | {"learned": kind_of(direction).value}
                )

    def complete(self, space: SingleSpace, choice: Choice) -> None:
        """Add every entry that a run of this kind may come to have, with its initial value.

        `torch.distributed.checkpoint` loads only the keys that the new optimizer's state has.
        """
        state, flat = self._state, space.product.flat
        active = layout.newest_entry(state).get("learned", choice.first_kind(space).value)
        for kind in sorted(choice.kinds, key=lambda kind: kind.value):
            fresh = make_direction(space, choice, kind).state()
            for name in HISTORY if self._rule.keeps_history else ():
                del fresh[name]
            for parameter, entry in entries_of(fresh | {"learned": active}, flat).items():
                state[parameter] = entry | state[parameter]
