"""Work on torch's threads comes back whole and in order, or with its error."""

import threading

import pytest

from torch_mmsb.engine.fused import openmp

needs_openmp = pytest.mark.skipif(openmp._runtime() is None, reason="no GNU OpenMP interface")


@needs_openmp
def test_the_threads_work_at_the_same_time():
    barrier = threading.Barrier(3, timeout=30)

    def work(item):
        barrier.wait()
        return item, threading.get_ident()

    items, threads = zip(*openmp.share(work, range(6), 3), strict=True)
    assert items == (0, 1, 2, 3, 4, 5)
    assert len(set(threads)) == 3


@needs_openmp
@pytest.mark.parametrize("on_the_caller", [False, True])
def test_an_error_on_any_thread_reaches_the_caller(on_the_caller):
    barrier, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(_):
        barrier.wait()
        if (threading.get_ident() == caller) == on_the_caller:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        openmp.share(work, range(2), 2)
    assert openmp.share(abs, [-1, -2], 2) == [1, 2]


def test_without_the_runtime_the_caller_does_it_all(monkeypatch):
    monkeypatch.setattr(openmp, "_runtime", lambda: None)
    assert openmp.share(abs, [-1, -2, -3], 2) == [1, 2, 3]
