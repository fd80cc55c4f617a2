"""Where a file is: a local path, or a URL that fsspec reaches. Credentials are never shown."""

import os
import re
import shutil
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Self, TypeAlias

from xvario.runtime.types import Attrs, Foreign

StorageOptions: TypeAlias = Mapping[str, object] | None

# Storage options that say where a service is. Any other may be a secret.
_PUBLIC = ("endpoint_url", "region_name", "anon", "requester_pays", "project", "account_name")
_CLIENT_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure", "paramiko")


def is_url(text: str) -> bool:
    return bool(re.match(r"(\w+::)*[A-Za-z][\w+]+://", text))


def redacted(text: str) -> str:
    """Without the user, the password and the query of any URL."""
    text = re.sub(r"(\w://)[^/\s]*@", r"\1", text)
    return re.sub(r"(\w://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def public_options(options: Mapping[str, object]) -> Attrs:
    return {
        key: public_options(value) if isinstance(value, Mapping) else value
        for key, value in options.items()
        if key in _PUBLIC or isinstance(value, Mapping)
    }


def _secrets(options: Mapping[str, object]) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif key not in _PUBLIC and isinstance(value, str) and len(value) > 3:
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a folder. `address` and `options` may hold credentials; ``str`` of it does not."""

    address: str
    options: Attrs = field(default_factory=dict)

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location", options: StorageOptions = None) -> Self:
        if isinstance(where, Location):
            return cls(where.address, {**where.options, **(options or {})})
        if hasattr(where, "storage_options"):  # a path of universal_pathlib
            return cls(str(where), {**where.storage_options, **(options or {})})
        text = os.fspath(where).removeprefix("file://")
        if is_url(text):
            return cls(text.rstrip("/"), dict(options or {}))
        return cls(str(Path(text).expanduser()))

    def __repr__(self) -> str:
        return redacted(self.address)

    def __truediv__(self, name: str) -> Self:
        path, mark, query = self.address.partition("?") if self.is_web else (self.address, "", "")
        return replace(self, address=f"{path}/{name}{mark}{query}")

    @property
    def local(self) -> Path | None:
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
        return replace(self, address=str(self.local.resolve())) if self.local else self

    def filesystem(self) -> tuple[Foreign, str]:
        """That of fsspec, and the path within it."""
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), str(self.local.absolute())
        try:
            # A cached listing would hide what another process has written since.
            return fsspec.core.url_to_fs(self.address, **self._settings())
        except ImportError as error:
            raise ImportError(f"{error}. The extra [cloud] has S3 and HTTP.") from error

    def _settings(self) -> Attrs:
        is_listed = self.address.startswith(("s3", "gs", "gcs", "az", "abfs"))
        return {**({"use_listings_cache": False} if is_listed else {}), **self.options}

    def exists(self) -> bool:
        files, path = self.filesystem()
        return bool(files.exists(path))

    def is_file(self) -> bool:
        files, path = self.filesystem()
        return bool(files.isfile(path))

    def size(self) -> int:
        files, path = self.filesystem()
        return int(files.size(path) or 0)

    def open(self) -> IO[bytes]:
        if self.local:
            return self.local.open("rb")
        files, path = self.filesystem()
        return files.open(path, "rb")

    def read(self, count: int = -1) -> bytes:
        with self.guarded(), self.open() as file:
            return file.read(count)

    def matches(self) -> list[Self]:
        """The files that this is a pattern for."""
        if self.local:
            found = self.local.parent.glob(self.local.name) if self.local.name else ()
            return [replace(self, address=str(each)) for each in sorted(found)]
        if self.is_web or "*" not in self.name:
            return []
        files, path = self.filesystem()
        folder = replace(self, address=self.address.rpartition("/")[0])
        return [folder / each.rpartition("/")[2] for each in sorted(files.glob(path))]

    def versions(self) -> dict[str, tuple[object, ...]]:
        """Each file at or below this, or that it is a pattern for, with what a change alters."""
        files, path = self.filesystem()
        if not self.exists():
            return {each.name: each.versions()[""] for each in self.matches()}
        found = {path: files.info(path)} if self.is_file() else files.find(path, detail=True)
        marks = ("size", "mtime", "ETag", "etag", "created" * (not self.local))
        return {
            name.removeprefix(path).lstrip("/"): tuple(str(info.get(key)) for key in marks)
            for name, info in sorted(found.items())
        }

    def remove(self) -> None:
        files, path = self.filesystem()
        if self.is_file():
            files.rm_file(path)

    @contextmanager
    def fetched(self, beside: tuple[str, ...] = ()) -> Iterator[Path]:
        """As a local file, with those of the same stem that have the suffixes `beside`."""
        if self.local:
            yield self.local
            return
        files, _ = self.filesystem()
        with tempfile.TemporaryDirectory() as folder:
            for suffix in (self.suffix, *beside):
                stem = self.name[: len(self.name) - len(self.suffix)]
                name = self.name if suffix == self.suffix else stem + suffix
                source = replace(self, address=name.join(self.address.rsplit(self.name, 1)))
                if suffix == self.suffix or source.exists():
                    files.get_file(source.filesystem()[1], str(Path(folder, name)))
            yield Path(folder, self.name)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local scratch file, which takes this place once it is written.

        A rename is atomic, and so is the upload of one object.
        """
        beside = self.local.absolute().parent if self.local else None
        folder = tempfile.mkdtemp(prefix=f".{self.name[:100]}.", suffix=".partial", dir=beside)
        try:
            yield (scratch := Path(folder, self.name))
            if self.local:
                scratch.replace(self.local)
            else:
                files, path = self.filesystem()
                files.put_file(str(scratch), path)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def write_text(self, text: str) -> None:
        with self.guarded(), self.replacing() as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Errors lose any credentials, and those of a storage client become `OSError`."""
        try:
            yield
        except Exception as error:
            if self.local:
                raise
            said = "\n".join(_messages(error))
            is_foreign = type(error).__module__.startswith(_CLIENT_LIBRARIES)
            if not is_foreign and self._cleaned(said) == said:
                raise
            kind: Foreign = next(k for k in type(error).__mro__ if k.__module__ == "builtins")
            message = self._cleaned(str(error))
            if is_foreign or kind is Exception or issubclass(kind, UnicodeError):
                kind, message = OSError, f"{self} cannot be reached: {message}"
            raise kind(message) from None

    def _cleaned(self, text: str) -> str:
        query = self.address.partition("?")[2] if self.is_web else ""
        for secret in filter(None, (query, *_secrets(self.options))):
            text = text.replace(secret, "***")
        return redacted(text)


def _messages(error: BaseException | None) -> Iterator[str]:
    """Those of an error and its causes."""
    while error is not None:
        yield from traceback.format_exception_only(error)
        error = error.__cause__ or error.__context__
