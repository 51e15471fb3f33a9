"""Each form of data gives the loss the rows that plain tensors would."""

from collections import UserDict
from unittest import mock

import numpy as np
import pandas
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
    random_split,
)

from torch_mmsb import fit
from torch_mmsb.fitting.rows import Rows

from ..support import randn

short = pytest.mark.filterwarnings("ignore:Stopped before convergence")


def loaded(data, collate_fn=None):
    rows = Rows(data, collate_fn, [torch.zeros(1)])
    return rows.load(torch.arange(rows.count))


def mapped(tensor, folder):
    np.save(folder / "x.npy", tensor.numpy())
    return np.load(folder / "x.npy", mmap_mode="r")


def behind_others(x, y):
    """A data set whose rows are these from the seventh on."""
    return TensorDataset(torch.cat([x[:7] * torch.nan, x]), torch.cat([y[:7], y]))


FORMS = {
    "arrays": lambda x, y, _: [x.numpy(), y.numpy().astype(">f8")],
    "memory map": lambda x, y, folder: (mapped(x, folder), y),
    "unmasked": lambda x, y, _: (np.ma.masked_invalid(x.numpy()), y),
    "lists": lambda x, y, _: (x.tolist(), y.tolist()),
    "TensorDataset": lambda x, y, _: TensorDataset(x, y),
    "list of rows": lambda x, y, _: list(zip(x, y, strict=True)),
    "Dataset": lambda x, y, _: ConcatDataset([TensorDataset(x, y)]),
    "Subset": lambda x, y, _: Subset(behind_others(x, y), range(-len(x), 0)),
    "loader": lambda x, y, _: DataLoader(TensorDataset(x, y), 2000, shuffle=True, drop_last=True),
    "split loader": lambda x, y, _: DataLoader(
        behind_others(x, y), sampler=SubsetRandomSampler(range(7, 7 + len(x)))
    ),
    "mapping": lambda x, y, _: UserDict(x=x, y=y.numpy()),
    "pandas": lambda x, y, _: (
        pandas.DataFrame(x.numpy(), index=range(len(x), 0, -1)),
        pandas.Series(y.numpy(), index=range(len(x), 0, -1)),
    ),
    "COO": lambda x, y, _: (x.to_sparse(), y),
    "CSR": lambda x, y, _: (x.to_sparse_csr(), y),
    "CSC": lambda x, y, _: (x.to_sparse_csc(), y),
    "SciPy CSR": lambda x, y, _: (scipy.sparse.csr_matrix(x.numpy()), y),
    "SciPy COO": lambda x, y, _: (scipy.sparse.coo_array(x.numpy()), y),
}


@short
@pytest.mark.parametrize("form", FORMS)
def test_all_forms_of_data_give_the_same_fit(form, tmp_path):
    x = randn(4200, 4).relu()
    y = x.sum(1) + randn(4200)

    def fitted(data):
        w = torch.zeros(4, dtype=torch.float64, requires_grad=True)

        def loss(x, y=None):
            x, y = (x["x"], x["y"]) if y is None else (x, y)
            return (x @ w - y).square().mean()

        return w, fit(loss, [w], data, max_iter=3, chunk_size=2000).loss

    w, loss = fitted(FORMS[form](x, y, tmp_path))
    torch.testing.assert_close((w, loss), fitted((x, y)))
    assert w.sum() > 3


@given(st.integers(0, 99), st.lists(st.integers(0, 5), min_size=1), st.sampled_from([1, 2, 3]))
def test_sparse_rows_are_those_of_the_dense_tensor(seed, numbers, dim):
    dense = torch.randn((6, 4, 3)[:dim], generator=torch.Generator().manual_seed(seed)).relu()
    forms = [dense.to_sparse(), dense.to_sparse(1)]
    if dim == 2:
        forms += [dense.to_sparse_csr(), scipy.sparse.lil_matrix(dense.numpy())]
    for form in forms:
        (rows,) = Rows(form, None, []).load(torch.tensor(numbers))
        assert torch.equal(rows.to_dense(), dense[numbers])


def test_a_loader_keeps_its_split_its_collation_and_its_batch_size():
    rows = [torch.full((1 + i % 3,), float(i >= 50)) for i in range(100)]
    loader = DataLoader(
        rows,
        16,
        sampler=SubsetRandomSampler(range(50, 100)),
        collate_fn=lambda some: nn.utils.rnn.pad_sequence(some, batch_first=True),
    )
    w, sizes = torch.zeros(1, requires_grad=True), []
    fit(lambda x: sizes.append(len(x)) or (x[:, 0] - w).square().mean(), [w], loader)
    assert w.item() == pytest.approx(1)
    assert 12 < max(sizes) <= 16


def test_samplers_that_give_a_fixed_set_of_rows():
    class Shuffled(SubsetRandomSampler):
        pass

    data = torch.arange(7)
    assert loaded(DataLoader(data, sampler=[5, 1, 1]))[0].tolist() == [5, 1, 1]
    assert loaded(DataLoader(data, sampler=Shuffled([6, 2, 4, 0, 1])))[0].tolist() == [
        0,
        1,
        2,
        4,
        6,
    ]
    shards = [DataLoader(data, sampler=DistributedSampler(data, 3, rank)) for rank in range(3)]
    assert torch.equal(torch.cat([loaded(shard)[0] for shard in shards]).sort().values, data)


@pytest.mark.parametrize("count", [3, 200])
def test_ragged_rows(count):
    rows = [randn(3 + i % 5, 2) for i in range(count)]
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def loss(sets):
        return torch.stack([(one.mean(0) - w).square().sum() for one in sets]).mean()

    fit(loss, [w], rows, collate_fn=lambda batch: (batch,))
    torch.testing.assert_close(w, torch.stack([one.mean(0) for one in rows]).mean(0))


def test_a_collate_fn_gets_the_rows_that_a_data_set_would_give():
    ids, labels = [[1], [2, 3]], torch.tensor([7, 8])
    as_they_are = lambda rows: (rows,)  # noqa: E731
    assert loaded({"ids": ids, "y": labels}, as_they_are) == (
        [{"ids": [1], "y": 7}, {"ids": [2, 3], "y": 8}],
    )
    assert loaded((ids, labels), as_they_are) == ([([1], 7), ([2, 3], 8)],)
    assert loaded((labels, labels), default_collate)[1].tolist() == [7, 8]


@pytest.mark.parametrize("kind", [list, np.array, pandas.Series])
def test_strings_come_as_one_list(kind):
    texts, w = ["a", "abc", "abcdefgh"], torch.zeros(1, requires_grad=True)
    fit(lambda some: (torch.tensor([len(t) for t in some]) - w).square().mean(), [w], kind(texts))
    assert w.item() == pytest.approx(4)
    assert loaded((kind(texts), [0, 1, 2]))[0] == texts


def test_a_table_of_mixed_numbers():
    table = pandas.DataFrame(
        {"a": [0.5, 2], "b": [True, False], "c": pandas.array([3, 4], "Int64")}
    )
    assert loaded(table)[0].tolist() == [[0.5, 1, 3], [2, 0, 4]]
    assert loaded(dict(table))[0]["c"].dtype is torch.int64
    assert loaded(table[["a", "b"]].to_records(index=False))[0]["a"].tolist() == [0.5, 2]


def test_a_subset_of_tensors_is_not_fetched_row_by_row():
    part = random_split(random_split(TensorDataset(torch.arange(100)), [60, 40])[1], [9, 31])[0]
    expected = [part[i][0] for i in range(9)]
    with mock.patch.object(TensorDataset, "__getitem__", side_effect=AssertionError):
        assert loaded(DataLoader(part))[0].tolist() == expected


def test_a_subclass_that_changes_its_rows_is_honoured():
    class Doubled(TensorDataset):
        def __getitem__(self, index):
            return (2 * self.tensors[0][index],)

    assert loaded(Subset(Doubled(torch.arange(4)), [3, 1]))[0].tolist() == [6, 2]


class Stream(IterableDataset):
    def __iter__(self):
        return iter([])


FOUR = torch.ones(4)
MASKED = np.ma.masked_equal([[1.0], [-999]], -999)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (DataLoader(FOUR, sampler=WeightedRandomSampler(FOUR, 4)), "WeightedRandom.*as a column"),
        (DataLoader(FOUR, sampler=RandomSampler(range(50), True)), "RandomSampler.*Subset"),
        (DataLoader(FOUR, batch_sampler=[[0], [1, 2]]), "batch_sampler.*Subset"),
        (DataLoader(FOUR, batch_size=None), "batch_size=None"),
        (DataLoader(Stream()), "stream.*list"),
        (Subset(FOUR, FOUR > 0), "row numbers"),
        (MASKED, "masked.*fill"),
        ({"x": MASKED}, "masked"),
        (list(zip(MASKED, MASKED, strict=True)) * 5, "masked"),
        (pandas.DataFrame({"a": [1, 2], "b": ["x", "y"]}), r"\['b'\].*dict\(table\)"),
        (pandas.Series([True, None], name="b", dtype="boolean"), "'b'.*missing.*dropna"),
        ([torch.ones(i) for i in range(1, 11)], "differ in size.*collate_fn"),
        ({"ids": [[1], [2, 3]]}, "differ in size.*collate_fn"),
        ([object(), object()], "collate_fn"),
        ({"x": FOUR, "y": [1]}, r"equal lengths.*\[4, 1\]"),
        ({}, "empty"),
    ],
)
def test_what_cannot_be_honoured_is_named(data, words):
    w = torch.zeros(1, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match=words):
        fit(lambda *_: (w - 1).square().sum(), [w], data)
    assert not w.any()
