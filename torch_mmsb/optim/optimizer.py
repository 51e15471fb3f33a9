"""The `torch.optim.Optimizer` around the shared loop."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from ..checkpoint import layout
from ..checkpoint.learned import hide_shared, reveal_shared
from ..checkpoint.migration import migrate
from ..closure.modes import untraced
from ..closure.objective import CLOSURE_FORM
from ..descent.rule import Options, Rule
from ..distributed.ranks import is_process_group
from ..result import Result
from ..space.parameters import as_groups
from .hosts import refuse_accumulation
from .loop import take_step
from .messages import Messages
from .options import check_names, plain, read_options
from .solver import Solver
from .workspace import Workspace

if TYPE_CHECKING:
    from typing_extensions import Self

# torch's `add_param_group` without its wrapper, which only hides it from dynamo and spends a second
# on importing dynamo.
append_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)


class _Unsaved(list[dict[str, Any]]):
    """The groups of a run that is never saved, whose state needs no room for a checkpoint."""


class LineSearchOptimizer(torch.optim.Optimizer):
    """All parameters as one point on a product manifold, moved by one rule and one search."""

    _rule: ClassVar[type[Rule]]
    _workspace: Workspace | None = None
    _constructing = False

    def __new__(cls, *_: Any, **options: Any) -> "Self":
        check_names(cls, options)
        return super().__new__(cls)

    def __init__(self, params: ParamsT, options: Options, rule: Rule) -> None:
        options, rule = read_options([vars(options) | vars(rule)], self._rule)
        self._constructing = True
        super().__init__(params, vars(options) | vars(rule))
        self._constructing = False
        if not any(group["params"] for group in self.param_groups):
            raise ValueError("optimizer got an empty parameter list")
        solver = self._solver()
        if not isinstance(params, _Unsaved):
            solver.complete_state()

    @property
    def result(self) -> Result | None:
        """Where the run stands, or `None` before the first step."""
        run = layout.read_run(self.state)
        if not run.status:
            return None
        loop = layout.read_loop(self.state)
        return self._messages.result(run, loop, self.param_groups[0]["preconditioner"])

    @cached_property
    def _messages(self) -> Messages:
        return Messages()

    def _solver(self) -> Solver:
        if self._workspace is None or not self._workspace.serves(self.param_groups):
            # Drop the old workspace first, to free its arrays and so that an error cannot leave it
            # in use.
            self._workspace = None
            workspace = Workspace(self.param_groups, self._rule)
            self._messages.watch_parameters(workspace.set)
            self._workspace = workspace
        return Solver(self._workspace, self.state, self._messages)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the fit. Options left out take the values now in use."""
        if isinstance(param_group, dict) and not self._constructing:
            current = self.param_groups[0]
            param_group = {n: current[n] for n in self.defaults if n in current} | param_group
        append_group(self, param_group)
        if self._constructing:
            return
        try:
            self._solver()
        except ValueError:
            self.param_groups.pop()
            raise

    @untraced
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the loss from before them.

        Args:
            closure: Computes and returns the loss. It is called several times, and must use the
                same data each time, and leave the parameters as they are. `zero_grad` and
                `backward` are optional in it.
        """
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.step needs a closure, since its line search evaluates "
                f"the loss several times:{CLOSURE_FORM}"
            )
        refuse_accumulation(self)
        return take_step(self._solver(), closure)

    def _refill_state(self) -> None:
        """Match the state to the groups.

        The user may have cleared the state, or a framework may have swapped the parameters.
        """
        listed = {parameter for group in self.param_groups for parameter in group["params"]}
        if not any(self.state.get(parameter) for parameter in listed):
            self._solver()
        for stale in self.state.keys() - listed:
            del self.state[stale]

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that `torch.load(weights_only=True)` opens and later steps leave alone."""
        self._refill_state()
        with suppress(ValueError):  # Options or parameters that `step` refuses can still be saved.
            self._solver().complete_state()
        saved: dict[str, Any] = super().state_dict()
        for group in saved.get("param_groups", ()):
            for name, value in group.items():
                if name in self.defaults or name == "initial_lr":
                    group[name] = _portable(plain(value), True)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint of this or of an earlier release."""
        state = {key: hide_shared(entry) for key, entry in state_dict.get("state", {}).items()}
        super().load_state_dict(state_dict | {"state": state})

    def __getstate__(self) -> dict[str, Any]:
        self._refill_state()

        def portable(group: dict[str, Any]) -> dict[str, Any]:
            # A process group becomes `None`, so that the copy asks for one when it needs it.
            return group | {n: _portable(group[n], None) for n in ("distributed", "preconditioner")}

        groups = [portable(group) for group in self.param_groups]
        return {"defaults": portable(self.defaults), "state": self.state, "param_groups": groups}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Check a checkpoint or a pickle, before any of it takes effect."""
        groups = state["param_groups"]
        reveal_shared(state["state"])
        layout.check(state["state"], groups, self._rule)
        migrate(state["state"], groups, self._rule)
        layout.check_numbers(state["state"])
        if "defaults" in state:
            newer = {"preconditioner": None, "maximize": False, "averaging": None}
            state["defaults"] = newer | state["defaults"]
        for group in groups:
            for name, default in (state.get("defaults") or self.defaults).items():
                if name != "differentiable":  # torch adds it to the defaults on loading.
                    group.setdefault(name, default)
            # A checkpoint cannot hold a process group or a function, so the present ones are kept.
            if hasattr(self, "param_groups"):
                own = self.param_groups[0]
                group["distributed"] = own["distributed"]
                if callable(own["preconditioner"]):
                    group["preconditioner"] = own["preconditioner"]
        read_options(groups, self._rule)
        super().__setstate__(state)


def _portable(option: Any, for_a_process_group: Any) -> Any:
    """The option in a form that can be saved, which a process group or a function cannot."""
    if is_process_group(option):
        return for_a_process_group
    return None if callable(option) else option


def make_solver(method: Any, params: Any, options: dict[str, Any], front_door: Any) -> Solver:
    """The solver for a new run, with the arguments read as the class `method` reads them.

    The preconditioner defaults to "auto", unless the caller has chosen one or a `scaling`.
    """
    if not (isinstance(method, type) and issubclass(method, LineSearchOptimizer)):
        raise ValueError(
            f"method must be the class MMSB, RiemannianCG or RiemannianLBFGS; got {method!r}."
        )
    check_names(method, options, front_door)
    if options.get("averaging"):
        raise ValueError(
            f"{front_door.__name__} has one loss, so averaging does not apply to it. For a loop "
            "over batches, use the optimizer's own step."
        )
    groups = as_groups(params)
    chosen = any("preconditioner" in given for given in (options, *groups))
    optimizer = method(_Unsaved(groups), **options)
    for group in optimizer.param_groups:
        if (
            not chosen
            and group["preconditioner"] is None
            and group.get("scaling", "auto") == "auto"
        ):
            group["preconditioner"] = "auto"
    solver = optimizer._solver()
    solver.messages.more_budget = "Raise max_iter" + " or max_eval" * ("max_eval" in options) + "."
    if not solver.set.trainable:
        raise ValueError("None of params has requires_grad=True, so there is nothing to fit.")
    return solver
