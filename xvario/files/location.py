"""Where a file is: a local path, or a URL that fsspec reaches. Credentials are never shown.

A file is absent only if its file system says so. fsspec's own `exists` and `isfile` also answer
no when a server refuses or fails, so they are not used here.
"""

import contextlib
import errno
import os
import re
import shutil
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Self, TypeAlias

from xvario.files.credentials import public_options, redacted, secrets_in
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

__all__ = ["Location", "StorageOptions", "is_url", "public_options", "redacted"]

StorageOptions: TypeAlias = Mapping[str, object] | None

_CLIENT_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure", "paramiko")
_OBJECT_STORES = ("s3", "gs", "gcs", "az", "abfs")
_LONGEST_SCRATCH_STEM = 100  # leaves room for a random part in a name of 255 bytes


def is_url(text: str) -> bool:
    """Tell a URL, or a chain of them as fsspec writes it, from a local path."""
    return bool(re.match(r"(\w+::)*[A-Za-z][\w+]+://", text))


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a folder. `address` and `options` may hold credentials; ``str`` of it does not."""

    address: str
    options: Attrs = field(default_factory=dict)

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location", options: StorageOptions = None) -> Self:
        """Read a path or a URL. The `options` add to any that it carries itself."""
        options = dict(options or {})
        if isinstance(where, Location):
            return cls(where.address, where.options | options)
        if hasattr(where, "storage_options"):  # a path of universal_pathlib
            return cls(str(where), {**where.storage_options, **options})
        text = os.fspath(where).removeprefix("file://")
        if is_url(text):
            return cls(text.rstrip("/"), options)
        return cls(str(Path(text).expanduser()))

    def __repr__(self) -> str:
        return redacted(self.address)

    def __truediv__(self, name: str) -> Self:
        path, query = self._path_and_query()
        return replace(self, address=f"{path}/{name}{query}")

    def sibling(self, name: str) -> Self:
        """Return the file of that name in the same folder."""
        if self.local:
            return replace(self, address=str(self.local.with_name(name)))
        path, query = self._path_and_query()
        return replace(self, address=name.join(path.rsplit(self.name, 1)) + query)

    def _path_and_query(self) -> tuple[str, str]:
        """Split a web address before its question mark. Other addresses have no query."""
        if not self.is_web:
            return self.address, ""
        path, mark, query = self.address.partition("?")
        return path, mark + query

    @property
    def local(self) -> Path | None:
        """Give the path on this machine, or None for a URL."""
        return None if is_url(self.address) else Path(self.address)

    @property
    def is_web(self) -> bool:
        return self.address.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        return self.local.name if self.local else PurePosixPath(str(self)).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def resolved(self) -> Self:
        """Make a local path absolute, and follow its symbolic links."""
        return replace(self, address=str(self.local.resolve())) if self.local else self

    def filesystem(self) -> "tuple[AbstractFileSystem, str]":
        """Return fsspec's file system for this place, and the path within it."""
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), str(self.local.absolute())
        try:
            return fsspec.core.url_to_fs(self.address, **self._settings())
        except ImportError as error:
            raise ImportError(f"{error}. The extra [cloud] has S3 and HTTP.") from error

    def _settings(self) -> Attrs:
        """Return the options for fsspec. A cached listing would hide what others have written."""
        if self.address.startswith(_OBJECT_STORES):
            return {"use_listings_cache": False, **self.options}
        return dict(self.options)

    def _info(self) -> Attrs | None:
        """Return fsspec's description of what is here, or None if there is surely nothing."""
        if "\0" in self.address:  # which is in no file's name
            return None
        files, path = self.filesystem()
        try:
            with self.guarded():
                return files.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if error.errno in (errno.ENAMETOOLONG, errno.EINVAL) and self.local:
                return None  # no file can have such a name
            raise

    def exists(self) -> bool:
        """Tell whether a file or a folder is here. Raise `OSError` if that cannot be learnt."""
        return self._info() is not None

    def is_file(self) -> bool:
        """Tell whether a file is here. Raise `OSError` if that cannot be learnt."""
        info = self._info()
        return info is not None and info["type"] == "file"

    def size(self) -> int:
        """Return the size in bytes, or 0 if a server does not state it."""
        files, path = self.filesystem()
        with self.guarded():
            return int(files.size(path) or 0)

    def open(self) -> IO[bytes]:
        if self.local:
            return self.local.open("rb")
        files, path = self.filesystem()
        with self.guarded():
            return files.open(path, "rb")

    def read(self, count: int = -1) -> bytes:
        with self.guarded(), self.open() as file:
            return file.read(count)

    def matches(self) -> list[Self]:
        """List the files that this is a pattern for."""
        if self.local:
            paths = self.local.parent.glob(self.local.name) if self.local.name else ()
            return [replace(self, address=str(path)) for path in sorted(paths)]
        if self.is_web or "*" not in self.name:
            return []
        files, pattern = self.filesystem()
        return [self.sibling(path.rpartition("/")[2]) for path in sorted(files.glob(pattern))]

    def versions(self) -> dict[str, tuple[object, ...]]:
        """Map each file at or below this place, or that matches it, to its `version_of`."""
        info = self._info()
        if info is None:
            return {match.name: match.versions()[""] for match in self.matches()}
        files, path = self.filesystem()
        infos = {path: info} if info["type"] == "file" else files.find(path, detail=True)
        return {
            name.removeprefix(path).lstrip("/"): version_of(infos[name], is_local=bool(self.local))
            for name in sorted(infos)
        }

    def remove(self) -> None:
        """Delete the file, if there is one."""
        files, path = self.filesystem()
        if self.is_file():
            files.rm_file(path)

    @contextlib.contextmanager
    def fetched(self) -> Iterator[Path]:
        """Yield a copy of a remote file in a temporary folder, or a local file itself."""
        if self.local:
            yield self.local
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.name)
            self._download(copy)
            yield copy

    def _download(self, copy: Path) -> None:
        files, path = self.filesystem()
        with self.guarded():
            files.get_file(path, str(copy))

    @contextlib.contextmanager
    def replacing(self, overwrite: bool = True) -> Iterator[Path]:
        """Yield a local scratch file, which takes this place once it is written.

        A rename is atomic, and so is the upload of one object. Without `overwrite`, a file that
        another writer has put here in the meantime is kept, and this one is refused.
        """
        folder = tempfile.mkdtemp(
            prefix=f".{self.name[:_LONGEST_SCRATCH_STEM]}.",
            suffix=".partial",
            dir=self.local.absolute().parent if self.local else None,
        )
        scratch = Path(folder, self.name)
        try:
            yield scratch
            with scratch.open("rb+") as file:  # a network disk may say only now that it is full
                os.fsync(file.fileno())
            self._put(scratch, overwrite)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _put(self, scratch: Path, overwrite: bool) -> None:
        if self.local and not overwrite:
            # A hard link is made only where the name is free. Not every disk has them.
            with contextlib.suppress(OSError):
                self.local.hardlink_to(scratch)
                return
        if not overwrite and self.is_file():
            raise FileExistsError(
                f"{self} was written by another job in the meantime. Choose another name, or "
                "pass overwrite=True."
            )
        if self.local:
            scratch.replace(self.local)
        else:
            files, path = self.filesystem()
            files.put_file(str(scratch), path)

    def write_text(self, text: str) -> None:
        with self.guarded(), self.replacing() as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Take any credentials out of errors, and turn those of a storage client into `OSError`."""
        try:
            yield
        except Exception as error:
            replacement = None if self.local else self._plain_error(error)
            if replacement is None:
                raise
            raise replacement from None

    def _plain_error(self, error: Exception) -> Exception | None:
        """Return the error to raise in place of this one, or None if it may pass as it is."""
        failure = _client_failure(error)
        if failure is not None:
            is_refusal = _status(failure) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
            reason = self._without_secrets(str(failure) or type(failure).__name__)
            message = f"{self} cannot be reached: {reason}"
            return PermissionError(message) if is_refusal else OSError(message)
        whole_text = "\n".join(_messages(error))
        if self._without_secrets(whole_text) == whole_text:
            return None
        message = self._without_secrets(str(error))
        builtin = next(
            kind
            for kind in type(error).__mro__
            if kind.__module__ == "builtins" and issubclass(kind, Exception)
        )
        if builtin is Exception or issubclass(builtin, UnicodeError):  # which takes no message
            return OSError(f"{self} cannot be reached: {message}")
        return builtin(message)

    def _without_secrets(self, text: str) -> str:
        query = self._path_and_query()[1].removeprefix("?")
        for secret in (query, *secrets_in(self.options)):
            if secret:
                text = text.replace(secret, "***")
        return redacted(text)


def version_of(info: Attrs, is_local: bool) -> tuple[str, ...]:
    """Pick, from fsspec's description of a file, what changes when the file is rewritten."""
    created = None if is_local else info.get("created")  # on a disk, chmod alters it too
    modified = info.get("mtime", info.get("last_modified"))
    marks = (info.get("size"), modified, info.get("ETag"), info.get("etag"), created)
    return tuple(str(mark) for mark in marks)


def _client_failure(error: BaseException) -> BaseException | None:
    """Return the error of a storage client that this one is, or that it passes off as absence.

    Over HTTP, fsspec raises `FileNotFoundError` from any failure at all.
    """
    if type(error).__module__.startswith(_CLIENT_LIBRARIES):
        return error
    cause = error.__cause__
    if not isinstance(error, FileNotFoundError) or cause is None:
        return None
    if _status(cause) in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return None
    if isinstance(cause, TimeoutError) or type(cause).__module__.startswith("aiohttp"):
        return cause
    return None


def _status(error: BaseException) -> int | None:
    """Return the HTTP status of one of aiohttp's errors."""
    return getattr(error, "status", None)


def _messages(error: BaseException | None) -> Iterator[str]:
    """Yield the message of an error, and those of its causes."""
    while error is not None:
        yield from traceback.format_exception_only(error)
        error = error.__cause__ or error.__context__
