"""The `torch.optim.Optimizer` for loops over small batches."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..arrays.ops import read
from ..checkpoint.learned import Uncast
from ..closure.modes import Modes, untraced
from ..distributed.shards import local
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from ..manifolds.slots import is_plain
from ..optim.messages import Messages
from ..optim.optimizer import append_group
from ..space.parameters import NOTICEABLE
from . import eigenbases, migration
from .finite import Screen, Verdict
from .layouts import layout_of
from .options import Group, GroupOptions, averages, read_options, scheduled_ceiling
from .part import Step
from .plan import Plan, parameter_set
from .replicas import Replicas, find_replicas
from .state import adopted, misfit, new_entry
from .step_size import Alarms


class RiemannianSOAP(torch.optim.Optimizer):
    """An optimizer for loops over small batches, which measures each tensor's step size itself.

    It is used as Adam is, on parameters of any manifold and on plain ones. It runs Adam in the
    eigenbases of each matrix's gradients, as Vyas et al.'s SOAP does, and retracts the step. After
    every step the model holds the result, and anything may be written into its weights.

    Args:
        params: Parameters or groups of them. Each option may differ between groups.
        lr: A factor on the step sizes that it finds. Schedulers act on it, and 0 moves nothing.
        total_steps: The steps decay to zero by then. Without it, and past it, the model follows a
            running average of the iterates instead.
        betas: The decay rates of the running means of the gradient and of its square.
        weight_decay: Decoupled, as AdamW's. Parameters on a manifold do not decay.
        maximize: Whether to raise the objective.
    """

    _constructing = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        total_steps: float | None = None,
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
        self._constructing = True
        super().__init__(params, defaults)
        self._constructing = False
        self._messages.watch_parameters(parameter_set(self.param_groups))
        self._complete_state()

    @cached_property
    def _plan(self) -> Plan:
        return Plan()

    @cached_property
    def _messages(self) -> Messages:
        return Messages()

    @cached_property
    def _screen(self) -> Screen:
        return Screen()

    @cached_property
    def _replicas(self) -> list[Replicas]:
        return find_replicas([p for group in self.param_groups for p in group["params"]])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Their `total_steps` counts from the optimizer's first step."""
        append_group(self, param_group)
        first, group = self.param_groups[0], self.param_groups[-1]
        try:
            options = read_options(group)
            if not self._constructing:
                self._messages.watch_parameters(parameter_set(self.param_groups))
        except ValueError:
            self.param_groups.pop()
            raise
        group |= options.saved(group)
        group |= {"steps_taken": first.get("steps_taken", 0), "peak_lr": options.lr}
        if not self._constructing:
            self._complete_state()

    def _complete_state(self) -> None:
        """Give state to exactly the listed parameters.

        This is needed because accelerate swaps the parameters in the groups, and a user may clear
        the state. A parameter on the device "meta" gets its state at its first step.
        """
        listed = {p: group for group in self.param_groups for p in group["params"]}
        gone = [p for p in self.state if p not in listed]
        new = [p for p in listed if p.requires_grad and p.numel() and not self.state.get(p)]
        if gone and new:
            self._check_swap(gone, new)
        for parameter in gone:
            del self.state[parameter]
        for parameter in new:
            if not parameter.is_meta:
                self.state[parameter] = new_entry(parameter, averages(listed[parameter]))

    def _check_swap(self, gone: list[Tensor], new: list[Tensor]) -> None:
        """Refuse stand-ins that hide the shapes or the manifolds of the model's parameters."""
        names = parameter_set(self.param_groups)  # This gives shards their manifolds back.
        had_modules = all(isinstance(p, torch.nn.Parameter) for p in gone)
        copies = [p for p in new if had_modules and not isinstance(p, torch.nn.Parameter)]
        if copies or sum(not is_plain(p) for p in gone) > sum(not is_plain(p) for p in new):
            raise ValueError(
                f"{names.name((copies or new)[0])} has been swapped into param_groups in place of "
                "the model's own parameters, as DeepSpeed does under ZeRO and in half precision. "
                "RiemannianSOAP needs each parameter's shape and manifold. Use fully_shard or "
                "DistributedDataParallel, with torch.autocast for half precision."
            )

    @untraced
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the parameters' `.grad`.

        If any gradient holds NaN or infinity, the step is skipped, with a warning the first time.
        If the next ones do too, the weights go back a few steps.

        Args:
            closure: If given, it is called once before the step, and its result is returned.
        """
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "RiemannianSOAP.step cannot be captured in a CUDA graph, since a replay would "
                "freeze its schedule and its eigenbases. Capture only the forward and backward "
                "passes, and call step outside the graph."
            )
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        options = [read_options(group) for group in self.param_groups]
        with self._own_modes():
            self._update_plan()
            stepped, number = self._plan.parameters, self.param_groups[0]["steps_taken"] + 1
            verdict = self._screen.judge(stepped) if stepped else None
            is_skipped = verdict is not None and verdict.is_idle
            may_read = eigenbases.is_renewal(number) or number == options[0].total_steps
            if is_skipped or may_read:
                self._report_non_finite()
            if not is_skipped:
                self._move(options, verdict)
                for replicas in self._replicas:
                    replicas.keep_together(stepped, may_read or number == 2)
        return loss

    def _own_modes(self) -> AbstractContextManager[None]:
        devices = {p.device.type for group in self.param_groups for p in group["params"]}
        return Modes(devices).suspended()

    def _update_plan(self) -> None:
        if not self._plan.is_current(self.param_groups, self.state):
            self._complete_state()
            self._messages.watch_parameters(parameter_set(self.param_groups))
            migration.put_averages(self.state)
            self._plan.rebuild(self.param_groups, self.state)

    def _move(
        self,
        options: list[GroupOptions],
        verdict: Verdict | None,
        lengths: list[Tensor] | None = None,
    ) -> None:
        plan, alarms = self._plan, Alarms([], [])
        self._place(plan.newcomers(self.state))
        for group, own, stacks in zip(self.param_groups, options, plan.stacks, strict=True):
            number = group["steps_taken"] + 1
            self._watch_schedule(group, own, number)
            group["peak_lr"] = peak = max(group["peak_lr"], own.lr)
            lr = own.lr_in_force(number, peak)
            decay = lr and lr / peak
            shared = own.weight_decay, own.maximize, verdict, lengths, alarms
            step = Step(0, own.betas, lr, decay, *shared)
            for stack in stacks:
                stack.step(step)
            group["steps_taken"] += step.is_counted
        alarm = alarms.loudest()
        for stacks in plan.stacks:
            for stack in stacks:
                if alarm is not None:
                    stack.brake(alarm)
                stack.stay_on_manifold()

    def _watch_schedule(self, group: Group, options: GroupOptions, number: int) -> None:
        if options.total_steps is not None and number > options.total_steps:
            self._messages.warn_once(
                f"RiemannianSOAP has taken its total_steps={options.total_steps}, and goes on as "
                "in a run of unknown length. For the best result, give it the count of all steps, "
                "over all epochs. A loaded state brings its own count, which you can raise in "
                "each of param_groups after load_state_dict.",
                "total_steps",
            )
        if ceiling := scheduled_ceiling(group):
            self._messages.warn_once(
                f"A scheduler has set lr to {ceiling:g}, which looks like a rate for Adam. In "
                "RiemannianSOAP, lr is a factor on the step sizes that it measures, so the model "
                "will hardly learn. Let the schedule peak at 1, or leave the scheduler out.",
                "scheduler",
            )

    def _report_non_finite(self) -> None:
        if (parameter := self._screen.read_culprit()) is not None:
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

    def step_sizes(self) -> list[float]:
        """The learning rate in force for each parameter, in the order of the groups.

        The rates are in Adam's units, and include `lr` and the decay, as they stand for the next
        step. A parameter that has taken no step has 0. One on a product of manifolds has the
        largest of its factors' rates. This waits for the device.
        """
        rates = []
        for group in self.param_groups:
            options, number = read_options(group), group["steps_taken"] + 1
            lr = options.lr_in_force(number, group["peak_lr"])
            for parameter in group["params"]:
                entry = self.state.get(parameter, {})
                sizes = [size.sum() for name, size in entry.items() if name.startswith("step_size")]
                rates.append(lr * max(read(sizes)) if sizes else 0.0)
        return rates

    def eval(self) -> None:
        """The model always holds the result, so there is no need to call this.

        After a checkpoint of version 0.3 is loaded, it puts that run's average into the model, as
        the next step would.
        """
        with self._own_modes():
            migration.put_averages(self.state)

    def train(self) -> None:
        """This does nothing, since the optimizer has only one mode."""

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint. Like Adam's, it shares its tensors with the optimizer."""
        self._complete_state()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a checkpoint. The model's weights may be loaded before or after it."""
        with self.register_load_state_dict_pre_hook(_hide_entries):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Check a checkpoint before any of it takes effect. A pickle holds its own parameters."""
        groups: list[Group] = state["param_groups"]
        if not all("steps_taken" in group for group in groups):
            raise ValueError("This checkpoint was not saved by RiemannianSOAP.")
        entries = state["state"]
        for group in groups:
            read_options(group)
            is_old = "evaluating" in group
            for parameter in filter(entries.get, group["params"]):
                is_loaded = isinstance(entries[parameter], Uncast)
                entry = entries[parameter].value if is_loaded else entries[parameter]
                if is_old:
                    entry = migration.upgraded_entry(entry, parameter, group)
                entry = migration.without_long_bases(entry, parameter)
                if is_loaded and (reason := misfit(entry, parameter)):
                    raise ValueError(
                        f"{parameter_set(groups).name(parameter)} does not fit the checkpoint, "
                        f"whose state for it {reason}. Give it the shape and the manifold that it "
                        "had."
                    )
                entries[parameter] = (
                    adopted(entry, parameter, averages(group)) if is_loaded else entry
                )
            if is_old:
                migration.upgrade_group(group)
        super().__setstate__(state)
        vars(self).pop("_plan", None)


def _hide_entries(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """Hide the state from torch, whose cast to each parameter's dtype would round master copies."""
    state = {key: Uncast(entry) for key, entry in saved["state"].items() if entry}
    return saved | {"state": state}
