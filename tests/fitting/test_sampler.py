import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb.fitting.sampler import StratifiedSampler


@given(st.integers(1, 500), st.floats(0.01, 1), st.integers(1, 9), st.integers(0, 99))
def test_a_batch_has_distinct_rows_in_even_chunks(rows, share, chunks, seed):
    size = max(1, int(share * rows))
    sampler = StratifiedSampler(rows, size, chunks, seed)
    drawn = torch.cat(list(sampler))
    assert len(drawn) == len(set(drawn.tolist()) & set(range(rows))) == size
    assert max(map(len, sampler)) == -(-size // chunks)
    assert torch.equal(drawn, torch.cat(list(sampler)))
    assert set(drawn.tolist()) == set(next(iter(StratifiedSampler(rows, size, 1, seed))).tolist())


def test_chunks_are_fair_samples_of_periodic_rows():
    for chunk in StratifiedSampler(8000, 8000, 2, 0):
        assert abs((chunk % 2).double().mean() - 0.5) < 0.05


def test_every_row_is_as_likely():
    drawn = [chunk for seed in range(3000) for chunk in StratifiedSampler(7, 5, 2, seed)]
    assert (torch.cat(drawn).bincount() / 3000 - 5 / 7).abs().max() < 0.03
