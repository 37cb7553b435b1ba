"""What a fit asks of a Spark session: a few operations on datasets of `Record`s.

A dataset is lazy. It is an RDD on a classic session, and a DataFrame on Spark Connect.
"""

import atexit
import contextlib
import functools
import os
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sparkfastals.core import memory
from sparkfastals.core.credentials import redact
from sparkfastals.core.locations import locate
from sparkfastals.engines.spark import access, wire_format
from sparkfastals.engines.spark.task_files import StagingFolder
from sparkfastals.engines.spark.wire_format import DONE, Batches, Record
from sparkfastals.errors import InputError

Dataset = Any
Groups = Sequence[Sequence[int]]  # the blocks of each partition
Producer = Callable[[Iterable[Record]], Iterable[Record]]
Merge = tuple[Producer, int]  # a shuffle of the records by block, to so many tasks of a producer
Reader = Callable[[Iterable[Record]], list]
Tabulator = Callable[[Iterable[Record]], Batches]
Dealing = Callable[[Batches], Iterable[Record]]

REMEDY = (
    "Name a folder that this machine and the cluster share, such as a volume or a bucket, with "
    "staging= (--staging)."
)


class Inline(NamedTuple):
    """In place of a handle, for a value that travels with the task's function."""

    value: Any


@contextlib.contextmanager
def active(session: Any) -> Iterator[None]:
    """Connect's client gives a checkpoint to the thread's active session, so make it this one."""
    thread = getattr(session, "_active_session", None) or threading.local()
    before, thread.session = getattr(thread, "session", None), session
    try:
        yield
    finally:
        thread.session = before


def setting(session: Any, name: str) -> str:
    with contextlib.suppress(Exception):  # serverless compute refuses to tell
        return str(session.conf.get(name, "")).lower()
    return ""


def is_local(session: Any) -> bool:
    """Whether the only executor is the driver's process, so that none can be lost, or join."""
    return setting(session, "spark.master").partition("[")[0] == "local"


class Backend(ABC):
    name: str
    keeps_shuffles = False  # for later jobs to read
    result_bytes = 96 << 20  # that one job may bring to the driver, where it has the choice

    def __init__(
        self, session: Any, staging: str | os.PathLike[str] | None = None, lasting: bool = False
    ) -> None:
        """With `lasting`, what is staged is only read by workers, and stays until Python exits."""
        self.session, self.can_stage, self._parent = session, staging is not None, staging
        self.lasting = lasting
        encrypted = setting(session, "spark.io.encryption.enabled") == "true"
        self.key, self.is_local = os.urandom(32) if encrypted else None, is_local(session)
        self._staging: StagingFolder | None = None

    def staging(self, reason: str = "") -> StagingFolder:
        """A new folder in the user's, made on first use. `reason` says why it is needed."""
        if self._parent is None:
            raise InputError(f"{reason}, and there is no staging folder. {REMEDY}")
        if self._staging is None:
            staging = StagingFolder(locate(self._parent) / f"sparkfastals-{uuid.uuid4().hex}")
            remove = weakref.finalize(self, staging.remove)
            # Workers only read what lasts, which whoever stages it checks.
            workers = access.on_shards(None) if self.lasting else self.ask
            try:
                staging.folder.make_folder()
                lacking = access.lacking_access(workers, staging.folder)
            except OSError as error:
                cause = redact(str(error))
                raise InputError(f"Cannot write to the staging folder: {cause}. {REMEDY}") from None
            if lacking:
                remove()
                raise InputError(f"Spark's workers cannot {lacking} {staging.folder}. {REMEDY}")
            if self.lasting:
                atexit.register(self.close)
            self._staging, self._remove = staging, remove
        return self._staging

    def ask(self, question: Callable[[], str | None], tasks: int = 0) -> set[str]:
        """The answers of so many tasks, by default one a core, on the executors that are free."""
        tasks = tasks or self.cores()
        asked = self.apply(self.blank(tasks, tasks), functools.partial(answer, question))
        return {bytes(record.data).decode() for record in self.collect(asked)}

    def close(self) -> None:
        if self._staging is not None:
            self._remove()

    def count(self, frame: Any) -> int:
        return frame.count()

    def check_together(self, handles: Sequence[Any], what: str) -> None:  # noqa: B027
        """Refuse what was sent, if it is too much for one job."""

    def executors(self) -> int | None:
        """How many there are now, if the session tells."""
        return None

    @abstractmethod
    def cores(self) -> int: ...

    @abstractmethod
    def check_capacity(self, needs: memory.Needs, what: str, tasks: int) -> None:
        """Refuse, with the settings to change, what the session cannot hold in so many tasks."""

    @abstractmethod
    def send(self, value: Any) -> Any:
        """A handle for tasks to hold, with a `value` and a `destroy`."""

    def dealt(self, frame: Any, dealing: Dealing, blocks: int) -> Dataset:
        """The records that a function makes of a DataFrame's rows, ready for `gather`."""
        return wire_format.produce(frame, dealing)

    def shuffled(self, dataset: Dataset, blocks: int) -> contextlib.AbstractContextManager:
        """Records for any of the blocks, ready for `gather` until the context ends."""
        return contextlib.nullcontext(dataset)

    def from_frame(self, records: Any, groups: Groups) -> Dataset:
        """The records of a DataFrame from `wire_format.produce`, whose partitions are `groups`."""
        return records

    @abstractmethod
    def blank(self, blocks: int, partitions: int) -> Dataset:
        """An empty record for each block."""

    @abstractmethod
    def gather(self, datasets: Sequence[Dataset], groups: Groups, near: bool = False) -> Dataset:
        """A partition for each group. Of a dataset from `dealt`, a block's records come together.

        It prefers no executor. But with `near`, a backend that `keeps_shuffles` prefers those of
        the first dataset, which has these groups too.
        """

    @abstractmethod
    def apply(self, dataset: Dataset, producer: Producer) -> Dataset:
        """What the producer makes of each partition."""

    @abstractmethod
    def only(self, dataset: Dataset, first: int, last: int) -> Dataset:
        """The records with these tags, picked without Python."""

    @abstractmethod
    def collect(self, dataset: Dataset, merge: Merge | None = None, read: Reader = list) -> list:
        """One job. `read` takes the records as they come, so the driver need not hold them all."""

    @abstractmethod
    def frame(self, dataset: Dataset, tabulator: Tabulator, schema: Any) -> Any:
        """A lazy DataFrame of the Arrow batches that are made of each partition."""

    @abstractmethod
    def cache(self, dataset: Dataset) -> Dataset | None:
        """Kept, and computed again if it is lost. None if the session refuses."""

    @abstractmethod
    def checkpoint(self, dataset: Dataset) -> Dataset:
        """Kept so that it survives an executor, and cut off from its lineage, by the next job."""

    def write_checkpoint(self, dataset: Dataset) -> None:  # noqa: B027
        """Write it now, if it goes to a folder, so that the next job tells of what is there.

        Spark would write it after that job, and compute anew whatever was lost in between.
        """

    def pin(self, dataset: Dataset) -> Dataset:
        """Kept on the executor that computes it and no other, so that its tasks go there."""
        return self.cache(dataset)

    @abstractmethod
    def free(self, dataset: Dataset) -> None:
        """Let go of what `cache`, `checkpoint` or `pin` keeps."""


def answer(question: Callable[[], str | None], sent: Iterable[Record]) -> Iterator[Record]:
    yield Record(DONE, 0, [(question() or "").encode()])
