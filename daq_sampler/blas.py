"""How many threads linear algebra may use."""

from contextlib import AbstractContextManager, nullcontext

from threadpoolctl import threadpool_limits

_FEWEST_TONES_FOR_THREADS = 200


def threads_for(tones: int) -> AbstractContextManager[object]:
    """One thread for small matrices, where the idle threads of numpy and scipy only spin against each other.

    It reaches the libraries that are loaded by now, so import scipy first.
    """
    return threadpool_limits(1) if tones < _FEWEST_TONES_FOR_THREADS else nullcontext()
