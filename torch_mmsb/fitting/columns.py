"""One interface for every form of data: a column, whose rows are fetched by their numbers.

SciPy's and pandas' types are recognized by their methods, so that neither library is imported.
"""

from collections.abc import Mapping, Sized
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

MASKED = (
    "data has masked entries, which a tensor cannot hold. Drop their rows, or fill them in and "
    "pass the mask as a further column."
)


class Column:
    """A source of `count` rows. The argument `rows` is always a CPU tensor of row numbers."""

    count: int

    def take(self, rows: Tensor) -> Any:
        """The rows together, as the loss gets them."""
        raise NotImplementedError

    def items(self, rows: Tensor) -> list[Any]:
        """The rows one by one, as a `collate_fn` gets them."""
        return list(self.take(rows))


def is_array(data: Any) -> bool:
    return isinstance(data, Tensor | np.ndarray) or _is_scipy(data) or is_pandas(data)


def is_indexed(data: Any) -> bool:
    has_rows = isinstance(data, Sized) and hasattr(data, "__getitem__")
    return has_rows and not isinstance(data, IterableDataset | str | bytes)


def as_column(data: Any, parameters: list[Tensor]) -> Column:
    """Wrap an array, or one entry of a tuple or a mapping, in the `Column` that suits it."""
    if _is_scipy(data):  # A DOK matrix is also a mapping.
        return _from_scipy(data) if data.ndim > 1 else ArrayColumn(data.toarray())
    if isinstance(data, Mapping):
        return Table({key: as_column(part, parameters) for key, part in data.items()})
    if isinstance(data, Tensor | np.ndarray) and not data.ndim:
        raise TypeError("Each column of data must have rows, but it holds a single number.")
    if isinstance(data, Tensor):
        return _from_tensor(data, parameters)
    if isinstance(data, np.ndarray):
        return _from_array(data, parameters)
    if is_pandas(data):
        return _from_array(_pandas_values(data), parameters)
    if is_indexed(data):
        return Items(data, parameters[0].real.dtype if parameters else torch.get_default_dtype())
    raise TypeError(f"Each column of data must have rows, but it holds a {type(data).__name__}.")


class Columns(Column):
    """Columns side by side, whose rows are tuples."""

    def __init__(self, parts: list[Column]) -> None:
        lengths = [part.count for part in parts]
        if len(set(lengths)) > 1:
            raise ValueError(
                f"The columns of data must have equal lengths, but have {lengths} rows."
            )
        self._parts, self.count = parts, max(lengths, default=0)

    def take(self, rows: Tensor) -> Any:
        return tuple(part.take(rows) for part in self._parts)

    def items(self, rows: Tensor) -> list[Any]:
        return list(zip(*(part.items(rows) for part in self._parts), strict=True))


class Table(Columns):
    """Named columns, whose rows are dictionaries."""

    def __init__(self, parts: dict[Any, Column]) -> None:
        super().__init__(list(parts.values()))
        self._names = list(parts)

    def take(self, rows: Tensor) -> Any:
        return dict(zip(self._names, super().take(rows), strict=True))

    def items(self, rows: Tensor) -> list[Any]:
        return [dict(zip(self._names, row, strict=True)) for row in super().items(rows)]


class MapStyle(Column):
    """A `Dataset` or a list of rows, collated as a `DataLoader` would."""

    def __init__(self, data: Any) -> None:
        self._data, self.count = data, len(data)

    def take(self, rows: Tensor) -> Any:
        items = self.items(rows)
        together = self._collate(items)
        return tuple(together) if isinstance(items[0], tuple | list) else together

    def items(self, rows: Tensor) -> list[Any]:
        if fetch_many := getattr(self._data, "__getitems__", None):
            return fetch_many(rows.tolist())
        return [self._data[row] for row in rows.tolist()]

    def _collate(self, items: list[Any]) -> Any:
        entries = items if not isinstance(items[0], tuple) else (x for row in items for x in row)
        if any(isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x) for x in entries):
            raise ValueError(MASKED)
        try:
            return default_collate(items)
        except RuntimeError as error:
            if "equal size" not in str(error):
                raise
            raise _ragged(error) from error
        except TypeError as error:
            raise TypeError(f"These rows need a collate_fn that joins them: {error}") from error


class Items(MapStyle):
    """A list as one column. Python numbers, even in nested lists, become one tensor."""

    def __init__(self, data: Any, float_dtype: torch.dtype) -> None:
        super().__init__(data)
        self._float_dtype = float_dtype

    def take(self, rows: Tensor) -> Any:
        items = entry = self.items(rows)
        while isinstance(entry, list | tuple) and entry:
            entry = entry[0]
        if isinstance(entry, str):
            return items
        if not isinstance(entry, Number | list) or isinstance(entry, np.generic):
            return self._collate(items)
        try:
            values = np.array(items)
        except ValueError as error:
            raise _ragged(error) from error
        if values.dtype.hasobject:
            raise ValueError("A list in data holds None among its numbers. Drop or fill such rows.")
        tensor = torch.from_numpy(values)
        return tensor.to(self._float_dtype) if tensor.is_floating_point() else tensor


class TensorColumn(Column):
    def __init__(self, data: Tensor, parameters: list[Tensor]) -> None:
        # Data that are a parameter or a view of one keep their graph. Any other graph was built at
        # an earlier point and can be run backward only once, so it is detached.
        is_fitted = any(data is p or data._base is p for p in parameters)
        self._data = data if is_fitted else data.detach()
        self._needs_grad = data.requires_grad and not is_fitted
        self.count = len(data)

    def take(self, rows: Tensor) -> Tensor:
        taken = self._data.index_select(0, rows.to(self._data.device))
        return taken.requires_grad_() if self._needs_grad else taken


class ArrayColumn(Column):
    """Only the rows that are asked for are read, so it may be memory-mapped."""

    def __init__(self, data: np.ndarray) -> None:
        self._data, self.count = np.asarray(data), len(data)

    def take(self, rows: Tensor) -> Tensor:
        values = self._data[rows.numpy()]
        return torch.from_numpy(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))


class SparseColumn(Column):
    """A sparse array stored by compressed rows, since torch cannot select rows from one.

    `take` returns a CSR tensor if `csr` is set, and otherwise a COO tensor.

    Args:
        starts: The offset of each row's first entry, followed by the total count of entries.
        indices: The indices of the entries along each sparse axis after the first.
    """

    def __init__(
        self, starts: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, ...], csr: bool
    ) -> None:
        self._starts, self._indices, self._values = starts.cpu().long(), indices, values
        self.count, self._row_shape, self._csr = shape[0], shape[1:], csr

    def take(self, rows: Tensor) -> Tensor:
        lengths = self._starts[rows + 1] - self._starts[rows]
        starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        owners = torch.repeat_interleave(lengths)
        offsets = (self._starts[rows] - starts[:-1])[owners]
        device, shape = self._values.device, (len(rows), *self._row_shape)
        entries = (offsets + torch.arange(len(owners), device="cpu")).to(device)
        indices, values = self._indices[:, entries].long(), self._values[entries]
        where: dict[str, Any] = {"device": device, "check_invariants": False}
        if self._csr:
            return torch.sparse_csr_tensor(starts.to(device), indices[0], values, shape, **where)
        indices = torch.cat([owners.to(device)[None], indices])
        return torch.sparse_coo_tensor(indices, values, shape, is_coalesced=True, **where)


def _ragged(error: Exception) -> ValueError:
    return ValueError(
        f"The rows differ in size. Pass a collate_fn that pads or joins them: {error}"
    )


def _from_tensor(data: Tensor, parameters: list[Tensor]) -> Column:
    if isinstance(data, torch.masked.MaskedTensor):
        if not data.get_mask().all():
            raise ValueError(MASKED)
        data = data.get_data()
    if data.is_nested:
        return MapStyle(data.unbind())
    if data.layout is torch.strided:
        return TensorColumn(data, parameters)
    needs_grad, is_compressed, data = data.requires_grad, not data.is_sparse, data.detach()
    if data.layout is torch.sparse_csr and data.crow_indices().dim() == 1:
        starts, indices = data.crow_indices(), data.col_indices()[None]
    else:
        data = data.to_sparse_coo().coalesce()
        owners, indices = data.indices()[0].cpu(), data.indices()[1:]
        starts = torch.searchsorted(owners, torch.arange(len(data) + 1, device="cpu"))
    values = data.values().requires_grad_(needs_grad)
    return SparseColumn(
        starts, indices, values, data.shape, csr=is_compressed and len(indices) == 1
    )


def _from_array(data: np.ndarray, parameters: list[Tensor]) -> Column:
    if data.dtype.names:
        return as_column({name: data[name] for name in data.dtype.names}, parameters)
    if np.ma.is_masked(data):
        raise ValueError(MASKED)
    if data.dtype.kind in "OUT":  # Strings, or any objects.
        return as_column(data.tolist(), parameters)
    if data.dtype.kind not in "biufc":
        raise TypeError(
            f"data has the dtype {data.dtype}, which torch lacks. Convert it to numbers."
        )
    return ArrayColumn(data)


def _is_scipy(data: Any) -> bool:
    return hasattr(data, "tocsr")


def _from_scipy(data: Any) -> Column:
    matrix = data.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    parts = (matrix.indptr, matrix.indices[None], matrix.data)
    starts, indices, values = (
        torch.from_numpy(np.require(part, None, ["C", "W"])) for part in parts
    )
    return SparseColumn(starts, indices, values, matrix.shape, csr=False)


def is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc")


def _pandas_values(data: Any) -> np.ndarray:
    if data.ndim == 1:
        values = np.asarray(data)
        if values.dtype.hasobject and data.isna().any():
            raise ValueError(
                f"The column {data.name!r} of data has missing entries. Use dropna() or fillna()."
            )
        return values
    columns = [(name, _pandas_values(column)) for name, column in data.items()]
    if others := [name for name, values in columns if values.dtype.kind not in "biufc"]:
        raise TypeError(
            f"The columns {others} of the table do not hold numbers. Encode or drop them, or pass "
            "dict(table), and loss_fn gets each column by its name."
        )
    if data.dtypes.nunique() == 1 and isinstance(data.dtypes.iloc[0], np.dtype):
        return data.to_numpy()  # This needs no copy.
    return np.stack([values for _, values in columns], axis=1)
