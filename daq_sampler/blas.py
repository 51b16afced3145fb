"""How many threads linear algebra may use."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_FEWEST_TONES_FOR_THREADS = 200


def threads_for(tones: int) -> AbstractContextManager[object]:
    """One thread for small matrices, where the idle threads of numpy and scipy only spin against each other.

    It reaches the libraries that are loaded by now, so import scipy first.
    """
    return _libraries(len(sys.modules)).limit(limits=1) if tones < _FEWEST_TONES_FOR_THREADS else nullcontext()


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    """The search takes longer than a small fit, so it is repeated only after an import."""
    return ThreadpoolController()
