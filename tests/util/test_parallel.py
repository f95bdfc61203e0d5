"""The ordered map that every search runs on."""

import joblib
import pytest
from threadpoolctl import threadpool_info

from pysindy_lct._util.parallel import parallel_map


def most_threads(_):
    return max(pool["num_threads"] for pool in threadpool_info())


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_results_keep_their_order_and_blas_has_one_thread(backend):
    options = {"n_jobs": 2, "verbose": True, "label": "test"}
    before = most_threads(None)
    with joblib.parallel_config(backend=backend):
        assert parallel_map(abs, range(-20, 0), **options) == list(range(20, 0, -1))
        assert parallel_map(most_threads, range(3), **options) == [1, 1, 1]
    assert most_threads(None) == before


def test_an_interrupt_stops_the_remaining_work():
    done = []

    def work(item):
        if item == 3:
            raise KeyboardInterrupt
        done.append(item)

    with pytest.raises(KeyboardInterrupt):
        parallel_map(work, range(100), n_jobs=None, verbose=True, label="test")
    assert done == [0, 1, 2]
