"""Map a function over all cores, from any caller on any platform.

`multiprocessing` either forks, which is unsafe once there are threads, or spawns, which runs the
caller's script again unless it guards against that. Plain child interpreters do neither.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from time import perf_counter
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# About what a child spends on importing NumPy and SciPy; a smaller share is not worth one.
_START_S = 0.5
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_CHILD = """
import pickle, sys
answers, sys.stdout = sys.stdout.buffer, sys.stderr
sys.path[:] = pickle.load(sys.stdin.buffer)
function, items = pickle.load(sys.stdin.buffer)
pickle.dump([function(item) for item in items], answers)
"""


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """[function(item) for item in items]. By default, as many workers as the work repays."""
    start = perf_counter()
    results = [function(item) for item in items[:1]]
    rest = items[1:]
    if workers is None:
        workers = min(_cores(), int((perf_counter() - start) * len(rest) / _START_S))
    workers = min(workers, len(rest))
    if workers < 2 or not sys.executable or getattr(sys, "frozen", False):
        return results + [function(item) for item in rest]

    shares = [
        rest[k * len(rest) // workers : (k + 1) * len(rest) // workers] for k in range(workers)
    ]
    with ThreadPoolExecutor(workers) as pipes, ExitStack() as children:
        jobs = []
        for share in shares:
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
            )
            children.callback(child.kill)  # on Ctrl-C; nothing happens if it has finished
            order = pickle.dumps(sys.path) + pickle.dumps((function, share))
            jobs.append((share, child, pipes.submit(child.communicate, order)))
        for share, child, job in jobs:
            answer, _ = job.result()
            # What a child could not do is done here, where a real error shows its traceback.
            results += [*map(function, share)] if child.returncode else pickle.loads(answer)
    return results


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
