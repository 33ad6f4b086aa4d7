"""A Dask client for a running scheduler, or for workers started on this machine."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from nimsparse._utils.checks import require_number
from nimsparse._utils.extras import import_extra
from nimsparse.errors import OptionError, option
from nimsparse.native.machine import thread_count

LOOPBACK = "127.0.0.1"
# Ctrl-C reaches the whole process group. It is for the caller to answer, by stopping the workers.
IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """Open a Dask client for a running scheduler, or for new worker processes on this machine.

    Parameters
    ----------
    scheduler : str, optional
        The address of a running scheduler, such as 'tcp://host:8786'. It is left running.
    workers : int, optional
        In place of a scheduler, the number of local workers; by default one for each core. They divide the
        cores between them, listen on 127.0.0.1 only, have no dashboard, and end with the `with` block.

    Yields
    ------
    dask.distributed.Client
        For `nimsparse.distributed.fit`, or any other use.

    Examples
    --------
    >>> from nimsparse import distributed
    >>> with distributed.connect(workers=1) as client:
    ...     len(client.nthreads())
    1
    """
    if scheduler is not None and workers is not None:
        raise OptionError(f"give {option('scheduler')} or {option('workers')}, but not both")
    if workers is not None:
        require_number("workers", workers, 1, whole=True)
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        if scheduler is None:
            yield stack.enter_context(distributed.Client(stack.enter_context(_local_cluster(workers))))
        else:
            yield stack.enter_context(_remote_client(scheduler))


def _remote_client(address: str) -> Any:
    distributed = import_extra("distributed", "dask")
    try:
        distributed.comm.get_address_host_port(address, strict=False)
    except (TypeError, ValueError):
        raise OptionError(
            f"the scheduler's address must look like tcp://host:8786; got {address!r}"
        ) from None
    try:
        return distributed.Client(address)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address!r} ({error})") from None


@contextmanager
def _local_cluster(workers: int | None) -> Iterator[Any]:
    distributed = import_extra("distributed", "dask")
    cores = thread_count(None)
    workers = int(workers or cores)
    # Dask limits its workers' BLAS threads through our own environment, where later fits would see it.
    names = import_extra("dask", "dask").config.get("distributed.nanny.pre-spawn-environ")
    before = {name: os.environ.get(name) for name in names}
    try:
        with distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, cores // workers),
            host=LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves a health page, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            preload=[IGNORE_INTERRUPTS],
            silence_logs=logging.CRITICAL,
        ) as cluster:
            yield cluster
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
