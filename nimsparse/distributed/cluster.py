"""Rounds of work on a Dask cluster: send a task to every partition, and combine the answers in a fixed order.

Every value on a worker is the result of a pure task whose arguments the scheduler keeps, so Dask can
recompute whatever a lost worker held. For that reason nothing is ever scattered.
"""

import pickle
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from nimsparse._utils.extras import import_extra
from nimsparse.distributed.message import Message
from nimsparse.errors import DataError, OptionError, option, warn
from nimsparse.fitting.fit_problem import threads

T = TypeVar("T")

# No process takes in more answers than this at once; beyond it, workers combine them in a tree.
FAN_IN = 8
# A larger task is sent once and copied between workers, which costs a hop but spares the scheduler.
INLINE_BYTES = 1 << 16
# Errors that a user's input causes. They travel as values, so the first in row order is the one raised.
USER_ERRORS = (DataError, OptionError, MemoryError, OSError)
# Silences Dask's advice to scatter a long vector of weights, which could then not be recomputed.
ANY_GRAPH_SIZE = {"distributed.admin.large-graph-warning-threshold": "1 PB"}


@dataclass(frozen=True)
class Failure:
    error: BaseException


@dataclass(frozen=True)
class Answer:
    value: Any
    size: int
    """The pickled bytes of all the partitions' answers that went into it."""


def _version() -> str:
    """The package is loaded before any of its modules, so this needs no import of the layer above."""
    return str(sys.modules["nimsparse"].__version__)


def _pickled_size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _call(version: str, n_threads: int, task: Message, *inputs: Any) -> Any:
    """Run a pickled task on a worker, unless one of its inputs has failed."""
    if version != _version():
        message = f"a worker has nimsparse {_version()}, not {version}; install the same on all"
        return Failure(OptionError(message))
    for value in inputs:
        if isinstance(value, Failure):
            return value
    try:
        # As in the epoch loop, overflow is left to the solver's safeguards.
        with threads(n_threads), np.errstate(all="ignore"):
            return task.open()(*inputs)
    except USER_ERRORS as error:
        return Failure(error)


def _answer(*arguments: Any) -> Answer | Failure:
    value = _call(*arguments)
    return value if isinstance(value, Failure) else Answer(value, _pickled_size(value))


def _combined(combine: Callable[[Any, Any], Any], *answers: Answer) -> Answer:
    value = reduce(combine, (answer.value for answer in answers))
    return Answer(value, sum(answer.size for answer in answers))


def _same(value: T) -> T:
    return value


def _key(name: str) -> str:
    return f"nimsparse-{name}-{uuid.uuid4().hex}"


class Cluster:
    """A client, the workers that it had when the fit began, and a count of the fit's traffic."""

    def __init__(self, client: Any, n_threads: int | None = None) -> None:
        self._distributed = import_extra("distributed", "dask")
        self._config = import_extra("dask", "dask").config
        if not isinstance(client, self._distributed.Client) or client.asynchronous:
            raise OptionError(
                f"{option('client')} must be a synchronous dask.distributed.Client; got {client!r}"
            )
        if client.status != "running":
            raise OptionError("the Dask client is closed")
        self.client = client
        self.traffic = Counter[str]()
        while not (thread_counts := client.nthreads()):
            warn("the Dask cluster has no workers yet; waiting for one")
            # A waiting task is what makes an adaptive cluster grow.
            client.submit(int, pure=False).result()
        self.workers: list[str] = sorted(thread_counts)
        self.worker_threads: int = n_threads or min(thread_counts.values())
        self.task_threads = 1
        """Fixed for the fit, since the order of a threaded sum must not depend on which worker makes it."""

    def divide_threads(self, n_partitions: int) -> None:
        """Divide a worker's threads among the partitions that it runs side by side."""
        self.task_threads = max(1, self.worker_threads // -(-n_partitions // len(self.workers)))

    def submit(
        self, name: str, function: Callable[..., Any], *arguments: Any, worker: str | None = None
    ) -> Any:
        with self._config.set(ANY_GRAPH_SIZE):
            place = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
            return self.client.submit(function, *arguments, key=_key(name), **place)

    def publish(self, value: Any) -> Any:
        """A future of the value as a `Message`, which each worker fetches once."""
        message = Message(value)
        self.traffic["bytes to workers"] += len(message.pickled) * len(self.workers)
        return self.submit("message", _same, message)

    def keep(self, name: str, task: Callable[..., Any], *inputs: Any, worker: str | None = None) -> Any:
        """A future of task(*inputs), to stay on the worker that computes it."""
        header = _version(), self.task_threads, Message(task)
        return self.submit(name, _call, *header, *inputs, worker=worker)

    def ask(self, task: Callable[..., T], *inputs: Any) -> T:
        """task(*inputs), from any one worker."""
        return self.round(task, [inputs], max)

    def round(
        self, task: Callable[..., T], inputs: Sequence[Sequence[Any]], combine: Callable[[Any, Any], Any]
    ) -> T:
        """Combine, in order, the task's answer for each tuple of inputs."""
        message = Message(task)
        if len(message.pickled) > INLINE_BYTES and len(inputs) > FAN_IN:
            message = self.publish(task)
        else:
            self.traffic["bytes to workers"] += len(message.pickled) * len(inputs)
        header = _version(), self.task_threads, message
        answers = self._submit_all([(*header, *each) for each in inputs])
        while len(answers) > FAN_IN:
            answers = [
                self.keep("combine", partial(_combined, combine), *answers[start : start + FAN_IN])
                for start in range(0, len(answers), FAN_IN)
            ]
        with self.losses_explained():
            answers = self.client.gather(answers)
        for answer in answers:
            if isinstance(answer, Failure):
                raise answer.error
        total = _combined(combine, *answers)
        self.traffic.update({"rounds": 1, "bytes from workers": total.size})
        return total.value

    def _submit_all(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        # Each round is a task group of its own. Dask would place one long group without regard to its inputs.
        group = _key("pass")
        keys = [(group, place) for place in range(len(calls))]
        with self._config.set(ANY_GRAPH_SIZE):
            return self.client.map(_answer, *zip(*calls, strict=True), key=keys)

    @contextmanager
    def losses_explained(self) -> Iterator[None]:
        """Name the losses that Dask cannot make good."""
        try:
            yield
        except self._distributed.KilledWorker as error:
            raise ConnectionError(
                "several workers died while running the same task, most likely for lack of memory; "
                "add workers or give them more"
            ) from error
        except CancelledError as error:
            raise ConnectionError(
                f"the cluster lost its scheduler, or rows that it cannot compute again ({error})"
            ) from error
