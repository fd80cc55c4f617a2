"""Builds a Zarr result in a folder beside its place on a disk, and then moves it there."""

import ctypes
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from xvario.files.stores.keys import CLAIM

# What a job may leave in its folder. The last three are of jobs from earlier releases.
_OUR_NAMES = ("store", "spare", "old", "done", "fingerprint", "root.json")

_AT_FDCWD = -100  # on Linux: relative paths start at the working directory
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS


@dataclass(frozen=True)
class PartialFolder:
    """The folder ``<path>.partial``, in which the result for `path` grows."""

    path: Path

    @property
    def folder(self) -> Path:
        return self.path.with_name(f"{self.path.name}.partial")

    @property
    def store(self) -> Path:
        """Give the new result."""
        return self.folder / "store"

    @property
    def _spare(self) -> Path:
        """Whatever is here may be deleted at any time."""
        return self.folder / "spare"

    @property
    def _old(self) -> Path:
        """Give the whole old result, for the moment in which `path` holds none."""
        return self.folder / "old"

    def _entries(self) -> list[Path]:
        """List what is in the folder, apart from writers' claims."""
        entries = self.folder.iterdir() if self.folder.exists() else ()
        return [entry for entry in entries if not entry.name.startswith(CLAIM)]

    def check_is_ours(self) -> None:
        if self.folder.is_file() or any(entry.name not in _OUR_NAMES for entry in self._entries()):
            raise FileExistsError(f"{self.folder} is in the way, and is not an interrupted job.")

    def recover(self) -> None:
        """Put the old result back, if a job was killed after it had moved that aside."""
        if self._old.exists() and not self.path.exists():
            self._old.replace(self.path)

    def discard_store(self) -> None:
        _remove(self.store)

    def move_into_place(self) -> None:
        """Put the new result at `path`, and empty the folder."""
        _remove(self._spare)
        _remove(self._old)
        if self.path.exists():
            self._replace_old_result()
        else:
            self.store.replace(self.path)
        for entry in self._entries():
            _remove(entry)

    def _replace_old_result(self) -> None:
        """Exchange the two folders in one step if the disk can, and else in two renames."""
        self.store.replace(self._spare)
        if _exchange(self._spare, self.path):
            return
        try:
            self.path.replace(self._old)
            self._spare.replace(self.path)
        finally:
            self.recover()
        self._old.replace(self._spare)  # half of a deleted result must never be put back


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths atomically, and tell whether that worked. Windows and NFS cannot do it."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    first_name = os.fsencode(first)
    second_name = os.fsencode(second)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, first_name, _AT_FDCWD, second_name, _EXCHANGE) == 0
    if hasattr(libc, "renamex_np"):
        return libc.renamex_np(first_name, second_name, _EXCHANGE) == 0
    return False
