"""Where stored rows live: in files without names, or in a folder that is kept and may be shared."""

import fcntl
import hashlib
import json
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from nimsparse.data.disk.stored_array import ArrayWriter, DamagedCacheError, named_errors
from nimsparse.data.disk.stored_rows import MANIFEST, StoredRows, load_rows
from nimsparse.data.libsvm.text_source import source_name, stored_size
from nimsparse.errors import DataError, warn

MOUNTS = Path("/proc/self/mounts")
# By convention for large temporary files, and on a disk even where /tmp is in memory.
LARGE_TEMPORARIES = "/var/tmp"
# The step of a file system's clock: two of Linux's longest ticks, or FAT's where times are whole seconds.
FINE_TICK_SECONDS, COARSE_TICK_SECONDS = 0.02, 2.0
NAME_CHARACTERS = 40

Builder = Callable[[Callable[[str], ArrayWriter]], StoredRows]


def _is_in_memory(folder: str) -> bool:
    try:
        kinds = dict(line.split()[1:3] for line in MOUNTS.read_text(errors="replace").splitlines())
    except OSError:
        return False
    path = Path(folder).resolve()
    mount = next((str(above) for above in (path, *path.parents) if str(above) in kinds), "")
    return kinds.get(mount) in ("tmpfs", "ramfs")


def temporary_folder() -> str:
    usual = tempfile.gettempdir()
    if "TMPDIR" not in os.environ and _is_in_memory(usual) and os.access(LARGE_TEMPORARIES, os.W_OK):
        return LARGE_TEMPORARIES
    return usual


class Scratch:
    """Files without names, so that not even a kill leaves one behind."""

    def __init__(self, files: ExitStack, folder: Path | None) -> None:
        self._files = files
        self.folder = os.fspath(folder) if folder and os.access(folder, os.W_OK) else temporary_folder()

    def new_file(self, buffering: int = 0) -> IO[bytes]:
        with named_errors(self.folder):
            return self._files.enter_context(tempfile.TemporaryFile(buffering=buffering, dir=self.folder))

    def new_array(self, name: str) -> ArrayWriter:
        return ArrayWriter(self.new_file(), f"the temporary file of {name} in {self.folder}")


class Stamps:
    """What shows a change to the source files. Unlike the time of writing, that of a change cannot be set."""

    def __init__(self, sources: list[Any]) -> None:
        self._paths = [source for source in sources if stored_size(source) is not None]
        self.covers_all = len(self._paths) == len(sources)
        self.values = self._taken()

    def _taken(self) -> list[dict[str, int]]:
        return [
            {
                "size": status.st_size,
                "written": status.st_mtime_ns,
                "changed": status.st_ctime_ns,
                "inode": status.st_ino,
            }
            for status in map(os.stat, self._paths)
        ]

    def let_settle(self) -> None:
        """Wait until a further change would get a later time than the last one."""
        for stamp in self.values:
            tick = FINE_TICK_SECONDS if stamp["changed"] % 10**9 else COARSE_TICK_SECONDS
            age = time.time() - stamp["changed"] / 1e9
            if abs(age) < tick:
                time.sleep(tick - age)

    def require_unchanged(self) -> None:
        for path, before, now in zip(self._paths, self.values, self._taken(), strict=True):
            if (before["size"], before["written"]) != (now["size"], now["written"]):
                raise DataError(f"{source_name(path)} changed while it was being read")


class KeptCache:
    """One folder for each list of source files.

    Runs take turns to open or build it. Files are replaced and never rewritten, so a run that has them open
    is not disturbed by a later one.
    """

    def __init__(self, files: ExitStack, root: Path, sources: list[Any], base: int | None) -> None:
        self._files, self._sources = files, sources
        paths = [os.fsdecode(os.path.realpath(source)) for source in sources]
        key = hashlib.sha256(json.dumps([paths, base]).encode()).hexdigest()[:16]
        name = re.sub(r"[^\w.-]", "_", os.path.basename(paths[0]), flags=re.ASCII)[:NAME_CHARACTERS]
        self.folder = root / f"{name}-{key}.rows"
        self.reused = False
        self._manifest_seen: tuple[int, int] | None = None

    def rows(self, build: Builder, damage: DamagedCacheError | None = None) -> StoredRows:
        """The kept rows if they can be used, or else new ones. `damage` was found in those returned last."""
        self.folder.mkdir(exist_ok=True)
        with self._turn():
            stamps, manifest = Stamps(self._sources), self._manifest_identity()
            fault = damage if manifest == self._manifest_seen else None
            if manifest is not None and fault is None:
                try:
                    rows, source = load_rows(self.folder, lambda path: self._open(path, "rb"))
                    if source == stamps.values:
                        self.reused, self._manifest_seen = True, manifest
                        return rows
                except DamagedCacheError as error:
                    fault = error
            if fault is not None:
                warn(f"{fault}; building the cache again")
            return self._built(build, stamps)

    def _built(self, build: Builder, stamps: Stamps) -> StoredRows:
        self._empty()
        try:
            stamps.let_settle()
            rows = build(self._new_array)
            for path in self.folder.iterdir():
                if path.name not in rows.arrays:
                    path.unlink(missing_ok=True)
            rows.save_manifest(self.folder, stamps.values)
        except BaseException:
            with suppress(OSError):
                self._empty()
            raise
        self.reused, self._manifest_seen = False, self._manifest_identity()
        return rows

    def _manifest_identity(self) -> tuple[int, int] | None:
        try:
            status = (self.folder / MANIFEST).stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns

    @contextmanager
    def _turn(self) -> Iterator[None]:
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            # Where the file system has no locks, the checksums still keep two runs' files apart.
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def _empty(self) -> None:
        for path in [self.folder / MANIFEST, *self.folder.iterdir()]:
            path.unlink(missing_ok=True)

    def _open(self, path: Path, mode: str) -> IO[bytes]:
        return self._files.enter_context(open(path, mode, buffering=0))

    def _new_array(self, name: str) -> ArrayWriter:
        path = self.folder / name
        path.unlink(missing_ok=True)
        return ArrayWriter(self._open(path, "x+b"), os.fspath(path))
