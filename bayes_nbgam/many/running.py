"""Run the blocks on threads or on a Dask cluster, and keep those that finish on disk."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from scipy import sparse

from bayes_nbgam.design import row_slices, serial_blas
from bayes_nbgam.design.passes import thread_count
from bayes_nbgam.errors import ModelError
from bayes_nbgam.many.blocks import Job
from bayes_nbgam.many.records import Records, joined
from bayes_nbgam.many.reduced import Nested
from bayes_nbgam.progress import counting
from bayes_nbgam.storage import files, netcdf
from bayes_nbgam.storage.encoding import encode

_KIND = "block of fits"

type _Blocks = Iterator[tuple[int, sparse.csr_array]]
type _Results = Iterator[tuple[int, Records]]


class Checkpoint:
    """A folder with a file for each block, named by a digest of all that went into it."""

    def __init__(self, folder: str | os.PathLike[str], job: Job) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise ModelError(f"`checkpoint` must name a folder, but it is {folder!r}.")
        models = [job.shared, *((job.nested.small, job.nested.large) if job.nested else ())]
        manifest, pools = encode([netcdf.release(), *((x.spec, x.options) for x in models)])
        self._digest = hashlib.sha256(json.dumps(manifest).encode())
        for name in sorted(pools):
            self._digest.update(pools[name].tobytes())
        self._folder = Path(folder).expanduser()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(f"Cannot make the folder '{folder}'. {error.strerror}.") from None

    def _path(self, block: sparse.csr_array) -> Path:
        digest = self._digest.copy()
        for part in (block.data.astype(float), block.indices, block.indptr):
            digest.update(part.astype(float).tobytes())
        return self._folder / f"block-{digest.hexdigest()[:32]}.nc"

    def read(self, block: sparse.csr_array) -> Records | None:
        """Give a block's records, unless its file is absent or damaged."""
        with suppress(ModelError):
            return dict(files.read(self._path(block), None, {_KIND: lambda parts, _: parts}))
        return None

    def write(self, block: sparse.csr_array, records: Records) -> None:
        """Keep them."""
        files.write(self._path(block), _KIND, records)


def _windowed(
    blocks: _Blocks,
    submit: Callable[[sparse.csr_array], Any],
    first: Callable[[Any], Any],
    size: int,
) -> _Results:
    """Keep only so many blocks under way, since each is a copy."""
    running: dict[Any, int] = {}
    try:
        while True:
            running |= {submit(x): i for i, x in islice(blocks, size - len(running))}
            if not running:
                return
            for future in first(list(running)).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _on_threads(job: Job, blocks: _Blocks, threads: int) -> _Results:
    # The limit on BLAS is shared by all threads, so it must outlast each block's own.
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        yield from _windowed(
            blocks,
            lambda x: pool.submit(job, x),
            lambda x: wait(x, None, FIRST_COMPLETED),
            2 * threads,
        )


def _without_data(job: Job) -> Job:
    def bare(shared: Any) -> Any:
        return replace(shared, spec=replace(shared.spec, source=None))

    nested = job.nested and Nested(bare(job.nested.small), bare(job.nested.large), job.nested.df)
    return Job(bare(job.shared), nested)


def _on_cluster(job: Job, blocks: _Blocks, client: Any) -> _Results:
    from distributed import wait as wait_for

    # A task can be run again when its worker is lost, as scattered data cannot.
    sent = client.submit(_without_data, _without_data(job), key=f"design-{uuid.uuid4().hex}")
    yield from _windowed(
        blocks,
        lambda x: client.submit(Job.__call__, sent, x, key=f"responses-{uuid.uuid4().hex}"),
        lambda x: wait_for(x, return_when="FIRST_COMPLETED"),
        max(8, 3 * sum(client.nthreads().values())),
    )


def active_client() -> Any:
    """Give Dask's default client, if there is one."""
    with suppress(ValueError):
        return sys.modules["distributed"].default_client() if "distributed" in sys.modules else None
    return None


def run(
    job: Job,
    matrix: sparse.csr_array,
    cores: int | None,
    client: Any,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Records:
    """Fit every response, but for the blocks that the checkpoint already has."""
    slices = row_slices(matrix.shape[0], job.block_size)
    done = {i: checkpoint.read(matrix[at]) for i, at in enumerate(slices)} if checkpoint else {}
    found = {i: records for i, records in done.items() if records}
    todo = [i for i in range(len(slices)) if i not in found]
    blocks = ((i, matrix[slices[i]]) for i in todo)
    # Fits that run one by one spend their time in Python, where threads only wait for each other.
    threads = cores or (thread_count() if job.shared.columns else 1)
    results: Any = _on_cluster(job, blocks, client) if client else _on_threads(job, blocks, threads)
    left = sum(slices[i].stop - slices[i].start for i in todo)
    with counting("Responses", left, progress) as advance, closing(results):
        for i, records in results:
            found[i] = records
            if checkpoint:
                checkpoint.write(matrix[slices[i]], records)
            advance(len(records["status"]))
    return joined([found[i] for i in range(len(slices))])
