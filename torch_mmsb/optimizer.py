"""The `torch.optim.Optimizer` around the shared loop."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import checkpoint
from .notices import warn
from .objective import CLOSURE_FORM, Objective
from .options import COMMON, plain, read_options
from .ranks import find_ranks, is_process_group
from .result import Result, Status
from .roster import REPLACED, Roster
from .rule import Rule
from .step import Observer, Step


class LineSearchOptimizer(torch.optim.Optimizer):
    """All parameters as one point on a product manifold, moved by one rule and one search."""

    _rule: ClassVar[type[Rule]]
    _observer: Observer | None = None  # Set by `minimize`.
    _warned: frozenset[str] = frozenset()
    _constructing = False

    def __init__(self, params: ParamsT, arguments: dict[str, Any]) -> None:
        """Take the options from `arguments`, the local names of a method's constructor."""
        defaults = vars(self._read_rule([arguments]).options).copy()
        self._constructing = True
        super().__init__(params, defaults)
        self._constructing = False
        if not any(group["params"] for group in self.param_groups):
            raise ValueError("optimizer got an empty parameter list")

    @property
    def result(self) -> Result | None:
        """Where the run stands, or `None` before the first step."""
        run = checkpoint.read_run(self.state)
        return run.result() if run.status else None

    def _read_rule(self, groups: list[dict[str, Any]]) -> Rule:
        return self._rule(read_options(groups, COMMON | self._rule.allowed))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the fit. Options left out take the values now in use."""
        if isinstance(param_group, dict) and not self._constructing:
            current = {name: self.param_groups[0][name] for name in COMMON | self._rule.allowed}
            param_group = current | param_group
        super().add_param_group(param_group)
        try:
            rule = self._read_rule(self.param_groups)
            trainable = Roster(self.param_groups, rule.options.transport).trainable
            find_ranks(rule.options.distributed, torch.device("cpu"))
        except ValueError:
            self.param_groups.pop()
            raise
        self._prepare(trainable, rule)

    def _prepare(self, trainable: list[Tensor], rule: Rule) -> None:
        # The run's numbers need a parameter to stay with, even if all are frozen.
        listed = [p for group in self.param_groups for p in group["params"]]
        checkpoint.prepare(self.state, trainable or listed[:1], rule)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the loss from before them.

        Args:
            closure: Computes and returns the loss. It is called several times, and must give the
                same loss at the same parameters, and leave them as they are. `zero_grad` and
                `backward` are optional in it.
        """
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.step needs a closure, since its line search evaluates "
                f"the loss several times:{CLOSURE_FORM}"
            )
        rule = self._read_rule(self.param_groups)
        options = rule.options
        roster = Roster(self.param_groups, options.transport)
        self._prepare(roster.trainable, rule)
        ranks = find_ranks(options.distributed, next(iter(self.state)).device)
        objective = Objective(closure, roster.parameters, options.max_eval, ranks)
        step = Step(self.state, rule, objective, self._observer)
        with objective.session():
            product, strays = roster.place()
            if strays:
                self._warn_once(
                    f"Projected what was off its manifold: {'; '.join(strays)}. To start on the "
                    "manifold, use torch_mmsb.constrain or manifold.random."
                )
            step.take(product)
        self._report(step, roster)
        return objective.first_loss

    def _report(self, step: Step, roster: Roster) -> None:
        result = step.run.result()
        if replaced := [p for p in step.unused if hasattr(p, REPLACED)]:
            self._warn_once(
                f"{roster.name(replaced[0])} was replaced by constrain after this optimizer was "
                "made, so it is not fitted. Call constrain first."
            )
        elif result.status is Status.LINE_SEARCH_FAILED and not step.run.entries:
            self._warn_once(
                "No parameter received a gradient. Check that the closure computes the loss from "
                "these parameters, and returns it with no detach() or item()."
            )
        elif result.status in (Status.LINE_SEARCH_FAILED, Status.NON_FINITE):
            self._warn_once(result.message, result.status.name)

    def _warn_once(self, message: str, kind: str | None = None) -> None:
        if (kind or message) not in self._warned:
            self._warned |= {kind or message}
            warn(message)

    def _refill_state(self) -> None:
        if not any(self.state.values()):  # The user has cleared it to start a new run.
            rule = self._read_rule(self.param_groups)
            self._prepare(Roster(self.param_groups, rule.options.transport).trainable, rule)

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that `torch.load(weights_only=True)` opens and later steps leave alone."""
        self._refill_state()
        saved: dict[str, Any] = super().state_dict()
        for group in saved.get("param_groups", ()):
            for name, value in group.items():
                if name in self.defaults or name == "initial_lr":
                    group[name] = True if is_process_group(value) else plain(value)
        return saved

    def __getstate__(self) -> dict[str, Any]:
        self._refill_state()

        # A process group cannot be copied. With `None`, the copy asks for one when it is needed.
        def portable(group: dict[str, Any]) -> dict[str, Any]:
            return (
                group | {"distributed": None} if is_process_group(group["distributed"]) else group
            )

        groups = [portable(group) for group in self.param_groups]
        return {"defaults": portable(self.defaults), "state": self.state, "param_groups": groups}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Check a checkpoint or a pickle, before any of it takes effect."""
        groups = state["param_groups"]
        checkpoint.check(state["state"], groups, self._rule)
        for group in groups:
            for name, default in (state.get("defaults") or self.defaults).items():
                if name in COMMON or name in self._rule.allowed:
                    group.setdefault(name, default)
            if hasattr(self, "param_groups"):  # How this job is run is no part of a checkpoint.
                group["distributed"] = self.param_groups[0]["distributed"]
        self._read_rule(groups)
        super().__setstate__(state)
