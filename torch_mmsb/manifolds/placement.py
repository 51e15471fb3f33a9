"""Checks that a parameter can be optimized, and puts it on its manifold."""

import math
from functools import cache
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..distributed import fsdp
from ..distributed.shards import is_dtensor, misplacement
from .kernel import PrecisionLoss, gravest
from .matrix_view import MatrixView
from .registry import follow, kernels_of, manifold_of

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
ROUNDING_ULPS = 32  # A point within this many ulps of its manifold counts as on it.


def obstacle(
    parameter: Tensor, transport: str, optimized: set[Tensor], dtypes: tuple[torch.dtype, ...]
) -> str | None:
    """Why the parameter cannot be optimized, as the end of a sentence, or `None`."""
    if reason := misplacement(parameter):
        return reason
    if fsdp.is_flat_shard(parameter):
        return (
            "belongs to a FullyShardedDataParallel (FSDP1), whose flat shards hide the shapes of "
            "the parameters. Use torch.distributed.fsdp.fully_shard, or DistributedDataParallel"
        )
    if _has_own_arithmetic(type(parameter)):
        return (
            f"is a {type(parameter).__module__}.{type(parameter).__name__}, a tensor subclass with "
            "an arithmetic of its own. Optimize a plain tensor or a geoopt.ManifoldParameter, and "
            "wrap it inside the loss. For rotations, use torch_mmsb.manifolds.SpecialOrthogonal, "
            "or unit quaternions on geoopt.Sphere"
        )
    if parameter.dtype not in dtypes:
        return (
            f"has dtype {parameter.dtype}. A line search needs more digits than half precision "
            "has: keep it in float32 or float64, and use torch.autocast inside the closure"
        )
    if parameter.is_inference():
        return "was made under torch.inference_mode, so it can have no gradient"
    if parameter.layout != torch.strided:
        return (
            f"has the layout {parameter.layout}. Its gradient may be sparse, but it must be dense"
        )
    like = _hollow(parameter) if is_dtensor(parameter) else parameter
    for kernel, path in kernels_of(manifold_of(parameter)):
        if transport == "inverse_retraction" and not kernel.has_inverse:
            return (
                f"lies on {type(kernel.manifold).__name__}, which has no inverse for "
                "transport='inverse_retraction'. Choose another transport"
            )
        if reason := kernel.obstacle(follow(path, like), optimized):
            return reason
    return None


@cache
def _has_own_arithmetic(kind: type) -> bool:
    """Whether a tensor subclass overrides the arithmetic that a step uses, as PyPose's does."""
    names = "add", "add_", "__add__", "mul", "__mul__", "copy_", "new_empty"
    return any(getattr(kind, name) is not getattr(Tensor, name) for name in names)


def nearest_point(values: Tensor, manifold: Any, name: str) -> tuple[Tensor, float]:
    """A copy of `values` on the manifold, and their distance from it relative to their size.

    Values that lie on the manifold to within the rounding of their dtype are left unchanged.
    """
    precise = torch.promote_types(values.dtype, torch.float32)
    point = values.detach().to(precise, memory_format=torch.contiguous_format, copy=True)
    tolerance = ROUNDING_ULPS * torch.finfo(precise).eps
    farthest = 0.0
    for kernel, path in kernels_of(manifold):
        part = follow(path, point)
        violation = kernel.violation(part) if part.numel() else 0.0
        # A point in half precision may be off by its own rounding. That allowance does not apply to
        # entrywise manifolds such as a box, whose bounds must hold exactly.
        if violation <= max(tolerance, torch.finfo(values.dtype).eps if kernel.ndim else 0.0):
            continue
        farthest = max(farthest, math.inf if math.isnan(violation) else violation)
        problem = f"{name} cannot be projected onto {type(kernel.manifold).__name__}"
        if not part.isfinite().all():
            raise ValueError(f"{problem}: it holds NaN or infinity.")
        part.copy_(kernel.project(part))
        if not (part.isfinite().all() and kernel.violation(part) <= math.sqrt(tolerance)):
            raise ValueError(
                f"{problem}: it has no nearest point there, as with a zero row or a matrix of "
                "low rank. Give it other values, such as those of manifold.random(...)."
            )
    return point.to(values.dtype), farthest


def gravest_precision_loss(values: Tensor, manifold: Any) -> PrecisionLoss | None:
    parts = kernels_of(manifold) if values.numel() else ()
    return gravest(kernel.precision_loss(follow(path, values)) for kernel, path in parts)


def view_for(weight: Tensor, manifold: Any, merged: int, transpose: bool, name: str) -> Any:
    """The manifold as it applies to `weight`, whose last `merged` axes make up a row."""
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(
            f"manifold must be an instance such as geoopt.Sphere(), but got {manifold!r}."
        )
    weight = _hollow(weight)
    shape = weight.flatten(-merged).shape if merged > 1 else weight.shape
    if transpose and len(shape) < 2:
        raise ValueError(f"{name} is no matrix, so transpose=True does not apply to it.")
    frames = geoopt.ismanifold(manifold, geoopt.Stiefel) or any(
        kernel.tall and not (kernel.square or path) for kernel, path in kernels_of(manifold)
    )
    if frames and len(shape) > 1 and shape[-1] != shape[-2]:
        transpose = shape[-1] > shape[-2]  # Orthonormal columns need a tall matrix.
    folds = transpose or (merged > 1 and manifold.ndim != 0)
    view = MatrixView(manifold, merged, transpose) if folds else manifold
    fits, reason = view.check_point(weight, explain=True) if shape else (not manifold.ndim, "")
    if not fits:
        raise ValueError(f"{name} cannot lie on {type(manifold).__name__}: {reason}.")
    for kernel, path in kernels_of(view):
        if reason := kernel.obstacle(follow(path, weight), ()):
            raise ValueError(f"{name} {reason}.")
    return view


def _hollow(tensor: Tensor) -> Tensor:
    """A plain tensor with the same shape and dtype, but no values."""
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
