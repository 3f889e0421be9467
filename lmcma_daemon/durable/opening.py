"""Creates a run, and recovers one. Every start is a recovery, so that path is always tested."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from os import O_RDWR

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import format_size
from lmcma_daemon.core import Search, Space, State
from lmcma_daemon.errors import DamageError, InputError
from lmcma_daemon.host import free_disk
from lmcma_daemon.memory import Plan
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, commits, newest_commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.journal import Journal, create_segment, segment_bytes
from lmcma_daemon.storage.lock import Lock, share_with_readers
from lmcma_daemon.storage.segment import Position, Scan, numbers_in, path_of
from lmcma_daemon.storage.state_file import StateFile, constants

from .course import Course, read_state, stored_shapes
from .identity import Identity, Notes
from .run import Run, note_plan

log = logging.getLogger("lmcma_daemon")
Populate = Callable[[StateFile], Course]


@contextlib.contextmanager
def advising_repair(directory: RunDirectory) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        if "lmcma repair" in str(error):
            raise
        raise DamageError(f"{error}\nRun `lmcma repair {directory.path}`.") from None


@contextlib.contextmanager
def writing_state(
    directory: RunDirectory,
    identity: Identity,
    space: Space,
    notes: Notes,
    position: Position,
    populate: Populate,
) -> Iterator[None]:
    """A state file with its first commit. It takes the place of state.h5 after the block."""
    p = identity.parameters
    with disk.creating(directory.state) as file:
        fixed = constants(asdict(identity), space.arrays())
        store = StateFile.create(file, fixed, stored_shapes(p), p.m, p.dimension)
        populate(store).commit(store, notes, position)
        store.release()
        yield


def transplant(
    identity: Identity,
    space: Space,
    state: State,
    table: Floats,
    seconds: float,
    P: Iterable[Floats],
) -> Populate:
    """For a search that comes from another file. `P` yields its rows, oldest first."""

    def populate(store: StateFile) -> Course:
        for age, row in enumerate(P):
            state.slots[age] = store.put_p(row, state.slots[:age])
        search = Search(identity.parameters, space, store, state)
        search.directions.compute_v(0, 1)
        return Course(search, table, seconds)

    return populate


def create(
    lock: Lock,
    plan: Plan,
    identity: Identity,
    space: Space,
    populate: Populate | None = None,
    starts: int = 0,
) -> None:
    """The run exists from the moment that state.h5 does."""
    directory, p = lock.directory, plan.parameters
    if (free := free_disk(directory.path)) < plan.disk_bytes:
        log.warning(
            "The run may grow to %s, and the disk has %s free. Make room, or lower "
            "resources.journal_limit or keep_snapshots.",
            *map(format_size, (plan.disk_bytes, free)),
        )
    notes = Notes(starts=starts)
    note_plan(notes, plan)
    for folder in (directory.journal, directory.snapshots):
        disk.make_directory(folder)
    size = segment_bytes(plan.config.resources.journal_limit, p.population + 2, 0)
    create_segment(directory.journal, identity.run_id, 0, size)
    populate = populate or (lambda store: Course(Search(p, space, store)))
    with writing_state(directory, identity, space, notes, (0, 0), populate):
        pass


def settle(directory: RunDirectory) -> None:
    """Before any write: make durable all that a killed writer left in the page cache."""
    for number in numbers_in(directory.journal):
        disk.sync_and_drop_cache(path_of(directory.journal, number))
    if directory.state.exists():
        disk.sync_and_drop_cache(directory.state)
    device = directory.path.stat().st_dev  # the first start may have made the folders above too
    above = (folder for folder in directory.path.parents if folder.stat().st_dev == device)
    for folder in (directory.journal, directory.snapshots, directory.path, *above):
        if folder.is_dir():
            with contextlib.suppress(InputError):  # one that may be entered but not read
                disk.sync_directory(folder)
    directory.remove_partial_files()


def restore(commit: Commit, identity: Identity) -> tuple[Course, StateFile]:
    """The search as committed, on the file's own rows."""
    notes = commit.record["notes"]
    commit.check_rows("P")
    state, table = read_state(commit, identity.parameters)
    store = StateFile(commit.container, commit)
    search = Search(identity.parameters, identity.space(commit), store, state)
    search.threads = notes["live"].get("resources", {}).get("threads", 1)
    if (intact := commit.intact_v()) < state.directions:
        if notes["closed"] and len(commits(commit.container)) == 2:
            log.warning("Row %d of V was damaged. It has been computed again from P.", intact)
        search.directions.compute_v(intact, search.threads)
        commit.check_rows("V")
    return Course(search, table, notes["seconds"]), store


def recover(lock: Lock) -> Run:
    """The newest commit, and a replay of the journal after it. It calls no objective."""
    directory = lock.directory
    with advising_repair(directory), contextlib.ExitStack() as on_failure:
        settle(directory)
        file = on_failure.enter_context(disk.File(directory.state, O_RDWR))
        share_with_readers(file)
        commit = newest_commit(file)
        identity, notes = Identity.of(commit), Notes(**commit.record["notes"])
        course, store = restore(commit, identity)
        scan = Scan(directory.journal, identity.run_id, commit.position)
        if course.replay(scan):
            raise DamageError(f"{directory.journal} does not follow from {directory.state}.")
        journal = Journal(directory.journal, identity.run_id, scan.end)
        on_failure.callback(journal.close)
        run = Run(directory, identity, notes, course, store, journal)
        on_failure.pop_all()
    return run
