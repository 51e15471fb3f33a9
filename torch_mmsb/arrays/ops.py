"""The few array operations that the closed-form kernels need, for torch and for NumPy.

An operation on a small CPU tensor spends its time in dispatch, which is faster in NumPy on a view
of the same memory. An operation on a large tensor spends its time in passes over memory, so the
torch versions avoid temporaries larger than a slab (see `Sizes.slab`).
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import copy_context
from functools import lru_cache, reduce, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from .sizes import sizes, slab_for

# A tensor, or a NumPy view of one. Formulas use only what both offer, and are checked as tensors.
Array: TypeAlias = Tensor
View: TypeAlias = Any  # An `Array` in `NumpyOps`, which mypy must not take for a tensor.
Method = TypeVar("Method", bound=Callable[..., Any])


class Quiet:
    """A base class that holds the context for `quiet`, in which NumPy's warnings are off.

    Running in a stored context costs a fraction of entering `np.errstate` at every call.
    """

    def __init__(self) -> None:
        self._context = copy_context()
        self._context.run(np.seterr, all="ignore")


def quiet(method: Method) -> Method:
    """Run a method without NumPy's warnings. The line search handles overflow at a trial point."""
    return cast(Method, wraps(method)(lambda self, *args: self._context.run(method, self, *args)))


def _slabs(*matrices: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Cut matrices of the same height into matching bands of rows."""
    if matrices[0].numel() <= (slab := slab_for(matrices[0])):
        return [matrices]
    height = max(1, slab * matrices[0].shape[-2] // matrices[0].numel())
    return zip(*(matrix.split(height, -2) for matrix in matrices), strict=True)


class TorchOps:
    """Operations on tensors of any device. Inner products of complex entries are real."""

    xp: Any = torch  # The library itself, for functions that have the same name in torch and NumPy.

    @staticmethod
    def view(tensor: Tensor) -> Array:
        return tensor

    @staticmethod
    def numbers(a: Array) -> np.ndarray:
        """A NumPy array of float64 with these values."""
        return a.cpu().double().numpy()

    @staticmethod
    def like(numbers: ArrayLike, a: Array) -> Array:
        """Convert the numbers to the dtype and the device of `a`."""
        return torch.from_numpy(np.asarray(numbers)).to(a.dtype).to(a.device)

    @staticmethod
    def summed(terms: Array) -> Array:
        """Turn sums over this process's columns into sums over the columns of all ranks."""
        return terms

    @staticmethod
    def all_summed(terms: list[Array]) -> list[Array]:
        """Apply `summed` to each term, with a single exchange among the ranks."""
        return terms

    @staticmethod
    def greatest(values: Array) -> Array:
        """Turn maxima over this process's columns into maxima over the columns of all ranks."""
        return values

    @staticmethod
    def copy(source: Array, out: Array) -> None:
        out.copy_(source)

    @staticmethod
    def add_scaled(x: Array, u: Array, t: float, out: Array) -> None:
        """out = x + t·u."""
        torch.add(x, u, alpha=t, out=out)

    @staticmethod
    def subtract(a: Array, b: Array, out: Array) -> None:
        torch.sub(a, b, out=out)

    @staticmethod
    def subtract_product(v: Array, a: Array, b: Array, out: Array) -> None:
        """out = v − a·b, entry by entry."""
        torch.addcmul(v, a, b, value=-1, out=out)

    @staticmethod
    def dot(a: Array, b: Array) -> Array:
        return torch.vdot(a.reshape(-1), b.reshape(-1)).real

    @staticmethod
    def row_dot(a: Array, b: Array) -> Array:
        """Inner products along the last axis, which is kept with length 1."""
        if a.shape[-1] > sizes().long_row:
            bands = zip(a.split(slab_for(a), -1), b.split(slab_for(a), -1), strict=True)
            return reduce(torch.add, ((p.conj() * q).real.sum(-1, keepdim=True) for p, q in bands))
        if a.shape != b.shape or not (a.is_contiguous() and b.is_contiguous()):
            return (a.conj() * b).real.sum(-1, keepdim=True)
        return (a.unsqueeze(-2) @ b.unsqueeze(-2).mH).squeeze(-1).real

    @staticmethod
    def row_products(a: Array, b: Array) -> Array:
        """abᵀ, where a and b each have a few real rows."""
        if a.ndim > 2 or a.shape[-1] <= sizes().long_row:
            return a @ b.mT
        return torch.stack([left @ right for left in a for right in b]).view(len(a), len(b))

    @staticmethod
    def adjoint(a: Array) -> Array:
        return a.mH

    @staticmethod
    def product(a: Array, b: Array) -> Array:
        """The matrix product ab."""
        return a @ b

    @staticmethod
    def cross(a: Array, b: Array) -> Array:
        """aᴴb for tall matrices."""
        return reduce(Tensor.add_, (p.mH @ q for p, q in _slabs(a, b)))

    @staticmethod
    def matmul(a: Array, small: Array, out: Array) -> None:
        """out = a·small, where `out` may be `a`."""
        for band, target in _slabs(a, out):
            target.copy_(band @ small)

    @staticmethod
    def subtract_matmul(v: Array, a: Array, small: Array, out: Array) -> None:
        """out = v − a·small, where `out` may be `v`."""
        for source, band, target in _slabs(v, a, out):
            torch.sub(source, band @ small, out=target)

    @staticmethod
    def inverse_cholesky(a: Array) -> Array:
        """R⁻¹ for the upper triangular R with RᴴR = a."""
        factor = torch.linalg.cholesky_ex(a, upper=True).L
        identity = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
        return torch.linalg.solve_triangular(factor, identity, upper=True)

    @staticmethod
    def combine(coefficients: list[float], rows: Array, out: Array) -> None:
        torch.mv(rows.T, rows.new_tensor(coefficients), out=out)

    @staticmethod
    def gram(rows: Array) -> Array:
        if rows.shape[1] <= sizes().long_row:
            return rows @ rows.T
        # BLAS packs the operands of a matrix product, which costs more than six dot products.
        indices = range(len(rows))
        dots = {(i, j): rows[i] @ rows[j] for i in indices for j in indices if i <= j}
        entries = [dots[min(i, j), max(i, j)] for i in indices for j in indices]
        return torch.stack(entries).view(len(rows), -1)


class NumpyOps(TorchOps):
    """The same operations on views of small, real CPU tensors."""

    xp = np

    @staticmethod
    def view(tensor: Tensor) -> View:
        # A zero gradient may have no memory. A gradient may also have a graph or a lazy negation.
        if not tensor.data_ptr():
            tensor = torch.zeros(tensor.shape, dtype=tensor.dtype, device="cpu")
        elif tensor.requires_grad or tensor.is_neg():
            tensor = tensor.detach().resolve_neg()
        # After `tensor.numpy()` the storage could never be resized, and offloading resizes it.
        return from_dlpack(to_dlpack(tensor)).numpy()

    @staticmethod
    def numbers(a: View) -> View:
        return np.asarray(a, np.float64)

    @staticmethod
    def like(numbers: View, a: View) -> View:
        return np.asarray(numbers, a.dtype)

    @staticmethod
    def copy(source: View, out: View) -> None:
        out[...] = source

    @staticmethod
    def add_scaled(x: View, u: View, t: float, out: View) -> None:
        np.add(x, t * u, out)

    @staticmethod
    def subtract(a: View, b: View, out: View) -> None:
        np.subtract(a, b, out)

    @staticmethod
    def subtract_product(v: View, a: View, b: View, out: View) -> None:
        np.subtract(v, a * b, out)

    @staticmethod
    def dot(a: View, b: View) -> View:
        return float(a.ravel().dot(b.ravel()))

    @staticmethod
    def row_dot(a: View, b: View) -> View:
        return np.vecdot(a, b)[..., None]

    @staticmethod
    def adjoint(a: View) -> View:
        return a.mT

    @staticmethod
    def product(a: View, b: View) -> View:
        if max(a.size * b.shape[-1], b.size * a.shape[-2]) > sizes().numpy_product:
            return (torch.from_numpy(a) @ torch.from_numpy(b)).numpy()
        return a.dot(b) if a.ndim == b.ndim == 2 else a @ b

    @staticmethod
    def cross(a: View, b: View) -> View:
        return a.T.dot(b) if b.ndim == 2 else a.mT @ b

    @staticmethod
    def matmul(a: View, small: View, out: View) -> None:
        if a.ndim == 2 and out.flags.c_contiguous:
            a.dot(small, out)
        else:
            out[...] = a @ small

    @staticmethod
    def subtract_matmul(v: View, a: View, small: View, out: View) -> None:
        np.subtract(v, a.dot(small) if small.ndim == 2 else a @ small, out)

    @staticmethod
    def inverse_cholesky(a: View) -> View:
        p = a.shape[-1]
        bordered = _border(a.shape, a.dtype).copy()
        bordered[..., :p, :p] = a
        return np.linalg.cholesky(bordered)[..., p:, :p]

    @staticmethod
    def combine(coefficients: list[float], rows: View, out: View) -> None:
        np.array(coefficients, rows.dtype).dot(rows, out)

    @staticmethod
    def gram(rows: View) -> View:
        return np.vecdot(rows[:, None], rows)


@lru_cache(maxsize=32)
def _border(shape: tuple[int, ...], dtype: Any) -> View:
    """The block matrix [[0, 0], [I, cI]] for a huge c, which `inverse_cholesky` fills in.

    With RᵀR as its upper left block, its Cholesky factor has R⁻¹ as the lower left block.
    """
    matrix = np.kron([[0, 0], [1, 1e30]], np.eye(shape[-1])).astype(dtype)
    return np.broadcast_to(matrix, shape[:-2] + matrix.shape)


def choose_ops(like: Tensor, entries: int) -> type[TorchOps]:
    """Choose the faster library for `entries` numbers with the dtype and device of `like`."""
    small = entries <= sizes().numpy_entries and like.is_cpu and not like.is_complex()
    return NumpyOps if small else TorchOps


def total(terms: Iterable[Array | float]) -> float:
    """Add up the terms, with only one read from each device."""
    result = 0.0
    on_device: dict[torch.device, Tensor] = {}
    for term in terms:
        if type(term) is float or not isinstance(term, Tensor):
            result += float(term)
        else:
            on_device[term.device] = term + on_device.get(term.device, 0)
    return result + sum(map(float, on_device.values())) if on_device else result


def read(numbers: Sequence[Tensor | float]) -> list[float]:
    """Convert the numbers to floats, with only one transfer from the device."""
    tensors = [number for number in numbers if isinstance(number, Tensor)]
    device = next((tensor.device for tensor in tensors if not tensor.is_cpu), None)
    tensors = [tensor.to(device) for tensor in tensors] if device else tensors
    values = iter(torch.stack(tensors).tolist() if tensors else [])
    return [next(values) if isinstance(number, Tensor) else number for number in numbers]


def as_torch(array: Array | np.ndarray) -> Tensor:
    """A tensor on the same memory. `torch.as_tensor` would move it to the default device."""
    return array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


def as_real(tensor: Tensor) -> Tensor:
    """A view with each complex entry as two real ones along the last axis."""
    return torch.view_as_real(tensor).flatten(-2) if tensor.is_complex() else tensor


def as_complex(tensor: Tensor) -> Tensor:
    """A copy with each two real entries along the last axis as one complex entry."""
    return torch.complex(tensor[..., 0::2], tensor[..., 1::2])
