"""The clock of the planner's time limit."""

import time

from numba.core.compiler_lock import global_compiler_lock

from gym_bistable.planning import monitor


def test_compiling_is_not_charged_to_a_time_limit():
    began, watched = time.monotonic(), monitor._clock()
    with global_compiler_lock:
        time.sleep(0.2)
    assert monitor._clock() - watched <= time.monotonic() - began - 0.19
