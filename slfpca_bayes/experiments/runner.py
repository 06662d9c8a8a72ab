"""Run a study's tasks in parallel, keeping each result as it arrives so that a run can be resumed."""

import json
import multiprocessing
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.progress import progress

FAILED = "failed"  # the metric by which a task says that it did not finish


@dataclass(frozen=True)
class Task:
    study: str
    scenario: str
    method: str
    replicate: int
    seed: int

    def rng(self) -> np.random.Generator:
        """The same stream for every method, so that methods are compared on the same data."""
        scenario = zlib.crc32(f"{self.study} {self.scenario}".encode())
        return np.random.default_rng([self.seed, scenario, self.replicate])


type Work = Callable[[Task], dict[str, float]]


def _one_thread() -> None:
    os.environ["SLFPCA_NUM_THREADS"] = "1"  # the workers already fill the cores


def _locally(work: Work, tasks: Sequence[Task], workers: int) -> Iterator[tuple[Task, dict[str, float]]]:
    if workers <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _one_thread)
    try:
        futures = {pool.submit(work, task): task for task in tasks}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(work: Work, tasks: Sequence[Task], scheduler: str) -> Iterator[tuple[Task, dict[str, float]]]:
    try:
        import distributed
    except ImportError:
        raise DataError("a scheduler needs Dask; install the extra slfpca-bayes[dask]") from None
    try:
        client = distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise DataError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        client.run(_one_thread)
        futures = {client.submit(work, task, pure=False): task for task in tasks}
        yield from ((futures[future], future.result()) for future in distributed.as_completed(futures))


def _finished(log: Path) -> dict[Task, dict[str, float]]:
    content = log.read_bytes() if log.exists() else b""
    whole = content[: content.rfind(b"\n") + 1]
    if whole != content:  # a run was killed in mid-line; that task is simply done again
        os.truncate(log, len(whole))
    return {Task(**entry["task"]): entry["metrics"] for entry in map(json.loads, whole.splitlines())}


def run_tasks(
    work: Work,
    tasks: Sequence[Task],
    log: Path,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """A tidy table of every task's metrics. Tasks already in ``log`` are not run again, unless failed."""
    done = _finished(log)
    left = [task for task in tasks if task not in done or done[task].get(FAILED)]
    if scheduler and left:
        results = _on_cluster(work, left, scheduler)
    else:
        results = _locally(work, left, min(workers, len(left)))
    with progress(log.stem.capitalize(), len(left), progressbar) as advance, log.open("a") as file:
        for task, metrics in results:
            done[task] = metrics
            file.write(json.dumps({"task": vars(task), "metrics": metrics}) + "\n")
            file.flush()
            advance(1)
    return pd.DataFrame(
        vars(task) | {"metric": metric, "value": value}
        for task in tasks
        for metric, value in done[task].items()
    )
