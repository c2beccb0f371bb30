"""Running many fits through joblib, with a progress bar and without losing their warnings."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .exceptions import collect_warnings, warn


def _collecting(function: Callable, *args: Any) -> tuple[Any, list]:
    with collect_warnings() as issued:
        return function(*args), issued


def run_all(
    function: Callable, jobs: Sequence[tuple], *, n_jobs: int | None, verbose: int, title: str
) -> list:
    """The results in order. Each distinct warning is issued once, in the calling process."""
    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    finished = parallel(delayed(_collecting)(function, *job) for job in jobs)
    outcomes = list(tqdm(finished, total=len(jobs), desc=title, disable=not verbose))
    counts = Counter(item for _, issued in outcomes for item in dict.fromkeys(issued))
    for (message, category), count in counts.items():
        warn(f"In {count} of {len(jobs)} fits: {message}", category)
    return [result for result, _ in outcomes]
