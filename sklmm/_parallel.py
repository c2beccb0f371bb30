"""Running many fits through joblib, with a progress bar and without losing their warnings."""

from collections import Counter
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

from joblib.parallel import effective_n_jobs, get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .exceptions import collect_warnings, warn

_MANY = 100  # from this many jobs on, running one alone first costs little
_LONG = 600  # seconds


def _collecting(function: Callable, *args: Any) -> tuple[Any, list]:
    with collect_warnings() as issued:
        return function(*args), issued


def _warn_if_long(seconds: float, count: int, title: str, cure: str) -> None:
    if seconds > _LONG:
        span = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{seconds / 60:.0f} minutes"
        warn(
            f"These {count} {title.lower()} will take about {span}, going by the first. {cure} "
            "n_jobs spreads the work, and verbose=True shows its progress."
        )


def run_all(
    function: Callable,
    jobs: Sequence[tuple],
    *,
    n_jobs: int | None,
    verbose: int,
    title: str,
    cure: str,
) -> list:
    """The results in order. Each distinct warning is issued once, in the calling process.

    ``cure`` says how to ask for less, should the work turn out to be long.
    """
    outcomes = []
    if len(jobs) >= _MANY:
        start = perf_counter()
        outcomes.append(_collecting(function, *jobs[0]))
        rounds = len(jobs) / effective_n_jobs(n_jobs)
        _warn_if_long((perf_counter() - start) * rounds, len(jobs), title, cure)
    done, streams = len(outcomes), get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    finished = parallel(delayed(_collecting)(function, *job) for job in jobs[done:])
    outcomes += tqdm(finished, total=len(jobs), initial=done, desc=title, disable=not verbose)
    counts = Counter(item for _, issued in outcomes for item in dict.fromkeys(issued))
    for (message, category), count in counts.items():
        warn(f"In {count} of {len(jobs)} fits: {message}", category)
    return [result for result, _ in outcomes]
