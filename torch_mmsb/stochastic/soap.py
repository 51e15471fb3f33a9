"""The `torch.optim.Optimizer` for loops over small batches."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..closure import fsdp
from ..closure.modes import Modes, untraced
from ..closure.shards import local
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from ..optim.learned import Uncast
from ..optim.messages import Messages
from ..optim.optimizer import append_group
from ..optim.parameters import NOTICEABLE, ParameterSet
from . import averaging, eigenbases
from .finite import non_finite
from .layouts import layout_of
from .options import Group, GroupOptions, decay, read_options
from .part import Step
from .plan import Plan, fitting_entry, parameter_set
from .state import Entry, adopted, misfit, new_entry, precise


class RiemannianSOAP(torch.optim.Optimizer):
    """An optimizer for loops over small batches, which finds each tensor's step size itself.

    It is used as Adam is, on parameters of any manifold and on plain ones. It runs Adam in the
    eigenbases of each matrix's gradients, as Vyas et al.'s SOAP does, and retracts the step.

    Args:
        params: Parameters or groups of them. Each option may differ between groups.
        lr: A factor on the step sizes that it finds. Schedulers act on it, and 0 moves nothing.
        total_steps: The steps decay to zero by then, and the model holds the result. Without it,
            the result is a running average of the points, which `eval` puts into the model.
        betas: The decay rates of the running means of the gradient and of its square.
        weight_decay: Decoupled, as AdamW's. Parameters on a manifold do not decay.
        maximize: Whether to raise the objective.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        total_steps: int | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "total_steps": total_steps,
            "betas": betas,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        read_options(defaults)
        super().__init__(params, defaults)

    @cached_property
    def _plan(self) -> Plan:
        return Plan()

    @cached_property
    def _messages(self) -> Messages:
        return Messages()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Their `total_steps` counts from the optimizer's first step."""
        append_group(self, param_group)
        first, group = self.param_groups[0], self.param_groups[-1]
        try:
            group |= read_options(group).saved(group)
            self._messages.watch_parameters(parameter_set(self.param_groups))
        except ValueError:
            self.param_groups.pop()
            raise
        group["steps_taken"] = first.get("steps_taken", 0)
        group["evaluating"] = first.get("evaluating", False)
        self._complete_state()

    def _complete_state(self) -> None:
        """Give state to exactly the listed parameters.

        This is needed because accelerate swaps the parameters in the groups, and a user may clear
        the state.
        """
        listed = {p: group for group in self.param_groups for p in group["params"]}
        for parameter in [p for p in self.state if p not in listed]:
            del self.state[parameter]
        for parameter, group in listed.items():
            if parameter.requires_grad and parameter.numel() and not self.state.get(parameter):
                self.state[parameter] = new_entry(parameter, group["total_steps"] is None)

    @untraced
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the parameters' `.grad`.

        If any gradient holds NaN or infinity, the step is skipped, with a warning the first time.

        Args:
            closure: If given, it is called once before the step, and its result is returned.
        """
        if self.param_groups[0]["evaluating"]:
            raise RuntimeError(
                "RiemannianSOAP is in evaluation mode, so the model holds its average. Call "
                "optimizer.train() before the next forward pass and step."
            )
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        options = [read_options(group) for group in self.param_groups]
        with self._own_modes():
            self._plan.update(self.param_groups, self.state, self._messages)
            counts = self._screen_gradients() if self._plan.parameters else 1.0
            if isinstance(counts, Tensor) or counts:
                self._move(options, counts)
        return loss

    def _own_modes(self) -> AbstractContextManager[None]:
        devices = {p.device.type for group in self.param_groups for p in group["params"]}
        return Modes(devices).suspended()

    def _move(
        self,
        options: list[GroupOptions],
        counts: float | Tensor,
        lengths: list[Tensor] | None = None,
    ) -> None:
        plan = self._plan
        self._place(plan.newcomers(self.state))
        for group, own, stacks in zip(self.param_groups, options, plan.stacks, strict=True):
            group["steps_taken"] += 1
            if own.total_steps is not None and group["steps_taken"] > own.total_steps:
                self._messages.warn_once(
                    f"RiemannianSOAP has taken its total_steps={own.total_steps}, so further steps "
                    "move nothing. Give it the count of all steps, over all epochs, or None. A "
                    "loaded state brings its own count: to train for longer, raise total_steps "
                    "in each of param_groups after load_state_dict.",
                    "total_steps",
                )
            lr = own.lr * decay(group["steps_taken"], own.total_steps)
            step = Step(0, own.betas, lr, own.weight_decay, counts, lengths)
            for stack in stacks:
                stack.step(step, own.maximize)
        for stacks in plan.stacks:
            for stack in stacks:
                stack.stay_on_manifold()

    def _screen_gradients(self) -> float | Tensor:
        """1 if all gradients are finite, and otherwise 0.

        Off the CPU the answer stays a tensor. The flags are read, for the warning, only when the
        bases are renewed and at the last step.
        """
        plan, flags = self._plan, non_finite(self._plan.parameters)
        plan.unread.append((plan.parameters, flags))
        number, is_finite = self.param_groups[0]["steps_taken"] + 1, ~flags.any()
        if flags.is_cpu and is_finite:
            plan.unread.clear()
            return 1.0
        is_last = number == self.param_groups[0]["total_steps"]
        if flags.is_cpu or is_last or eigenbases.is_renewal(number):
            self._report_non_finite()
        return 0.0 if flags.is_cpu else is_finite

    def _report_non_finite(self) -> None:
        unread, self._plan.unread = self._plan.unread, []
        listed = (parameter for parameters, _ in unread for parameter in parameters)
        flags = torch.cat([flags for _, flags in unread]).tolist()
        for parameter in [p for p, flag in zip(listed, flags, strict=True) if flag][:1]:
            self._messages.warn_once(
                f"{parameter_set(self.param_groups).name(parameter)} had a gradient with NaN or "
                "infinity, so RiemannianSOAP skipped that step. It skips any further such step "
                "without a warning.",
                "non-finite",
            )

    def _place(self, parameters: list[Tensor]) -> None:
        """Put parameters on their manifolds before their first step."""
        constrained = [p for p in parameters if manifold_of(p) is not None]
        if not constrained:
            return
        names, moved = parameter_set(self.param_groups), []
        for parameter in constrained:
            layout, name = layout_of(parameter), names.name(parameter)
            point, distance = nearest_point(
                layout.read(local(parameter)), manifold_of(parameter), name
            )
            layout.write(local(parameter), point)
            if distance > NOTICEABLE:
                moved.append(f"{name} on {type(manifold_of(parameter)).__name__}")
        self._messages.note_projected(moved)

    def eval(self) -> None:
        """Put the running average into the model. With `total_steps` nothing happens."""
        groups = self.param_groups
        if groups[0]["evaluating"] or all(group["total_steps"] is not None for group in groups):
            return
        with self._own_modes():
            names = parameter_set(groups)
            # Parameters on manifolds come last, since their manifold's curvature may be one of the
            # plain parameters.
            for parameter, entry in sorted(self._averaged(), key=lambda e: bool(manifold_of(e[0]))):
                self._put_average(parameter, entry, names)
            fsdp.reshard(self.state)
        for group in groups:
            group["evaluating"] = True

    def _put_average(self, parameter: Tensor, entry: Entry, names: ParameterSet) -> None:
        own, point, layout = local(parameter), local(entry["point"]), layout_of(parameter)
        point.copy_(precise(own, point))
        mean = layout.read(averaging.average(point, local(entry["lag"]), entry["step"]))
        try:
            layout.write(own, nearest_point(mean, manifold_of(parameter), names.name(parameter))[0])
        except ValueError:  # Points that are spread all around a manifold have no mean on it.
            return

    def train(self) -> None:
        """Undo `eval` exactly."""
        if not self.param_groups[0]["evaluating"]:
            return
        with self._own_modes():
            for parameter, entry in self._averaged():
                local(parameter).copy_(local(entry["point"]))
            fsdp.reshard(self.state)
        for group in self.param_groups:
            group["evaluating"] = False

    def _averaged(self) -> Iterator[tuple[Tensor, Entry]]:
        for group in self.param_groups:
            for parameter in group["params"] if group["total_steps"] is None else ():
                if self.state.get(parameter, {}).get("step"):
                    yield parameter, fitting_entry(self.state, parameter, averages=True)

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint, in either mode. Like Adam's, it shares its tensors with the optimizer."""
        self._complete_state()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint, in the mode in which it was taken."""
        with self.register_load_state_dict_pre_hook(_hide_entries):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Check a checkpoint before any of it takes effect. A pickle holds its own parameters."""
        groups: list[Group] = state["param_groups"]
        if not all("steps_taken" in group for group in groups):
            raise ValueError("This checkpoint was not saved by RiemannianSOAP.")
        for group in groups:
            averages = read_options(group).total_steps is None
            for parameter in group["params"]:
                if isinstance(hidden := state["state"].get(parameter), Uncast):
                    if reason := misfit(hidden.value, parameter):
                        raise ValueError(
                            f"{parameter_set(groups).name(parameter)} does not fit the checkpoint, "
                            f"whose state for it {reason}. Give it the shape and the manifold "
                            "that it had."
                        )
                    state["state"][parameter] = adopted(hidden.value, parameter, averages)
        super().__setstate__(state)
        vars(self).pop("_plan", None)


def _hide_entries(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """Hide the state from torch, whose cast to each parameter's dtype would round master copies."""
    state = {key: Uncast(entry) for key, entry in saved["state"].items() if entry}
    return saved | {"state": state}
