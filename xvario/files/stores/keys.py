"""A Zarr store as a mapping from keys to bytes, with no rename and no transaction."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath

from xvario.files.location import Location
from xvario.runtime.types import Attrs

METADATA = "zarr.json"

# Keys that a job keeps beside a result: the folder of its journal, and the start of its claim.
UNFINISHED = ".unfinished"
CLAIM = ".writer-"

_REQUESTS_AT_ONCE = 16


def is_bookkeeping(key: str) -> bool:
    """Tell the keys of a job's journal and claim from those of a result."""
    return key.startswith((UNFINISHED, CLAIM))


@dataclass(frozen=True, eq=False)
class Keys:
    """The keys of `store` below `prefix`. Messages call it `label`."""

    store: Store
    prefix: str
    label: str

    @classmethod
    def at(cls, location: Location) -> Self:
        if location.local:
            return cls(LocalStore(location.local.absolute()), "", str(location))
        location.filesystem()  # which says so if its package is missing
        return cls(FsspecStore.from_url(location.address, location._settings()), "", str(location))

    @classmethod
    def of(cls, given: object) -> Self:
        """Take a store, a path within one, a session of Icechunk, a mapper or a dictionary."""
        if isinstance(given, Mapping) and hasattr(given, "fs"):  # a mapper of fsspec
            given = FsspecStore.from_mapper(given)
        store = MemoryStore(given) if isinstance(given, dict) else getattr(given, "store", given)
        if not isinstance(store, Store):
            raise TypeError(
                f"A result goes to a path, a URL or a Zarr store, not to {type(given).__name__}."
            )
        if store.read_only:
            raise ValueError("The Zarr store is read-only. Open it for writing.")
        return cls(store, given.path if isinstance(given, StorePath) else "", "The store")

    @classmethod
    def in_memory(cls) -> Self:
        return cls(MemoryStore(), "", "")

    @property
    def is_shared(self) -> bool:
        """Tell whether a copy of the store in another process writes to the same place."""
        if isinstance(self.store, FsspecStore):
            return "memory" not in self.store.fs.protocol
        return isinstance(self.store, LocalStore | ObjectStore)

    @property
    def is_transactional(self) -> bool:
        """Tell whether readers see only what is committed, as those of Icechunk do."""
        return hasattr(self.store, "session")

    def __truediv__(self, name: str) -> Self:
        return replace(self, prefix=self._full_key(name))

    def _full_key(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    def __iter__(self) -> Iterator[str]:
        """Yield every key, at any depth."""
        # Some stores match a prefix by letters, some by folders, and Icechunk only by nodes.
        listed = _collect(self.store.list_prefix("" if self.is_transactional else self.prefix))
        start = f"{self.prefix}/".lstrip("/")
        return (key.removeprefix(start) for key in listed if key.startswith(start))

    def children(self) -> list[str]:
        """List the names of the keys and folders directly below the prefix."""
        if isinstance(self.store, FsspecStore):  # a cached listing would hide other writers
            self.store.fs.invalidate_cache()
        names = (name.strip("/") for name in _collect(self.store.list_dir(self.prefix)))
        return sorted(filter(None, names))

    def __contains__(self, key: str) -> bool:
        """Fetch the key, because some stores' `exists` answers no when a request fails."""
        try:
            return self.get(key) is not None
        except KeyError:  # Icechunk's answer for the keys of Zarr format 2
            return False

    def get(self, key: str) -> bytes | None:
        if isinstance(self.store, LocalStore) and not self.store.root.is_dir():
            return None  # asking the store would make its folder
        buffer = sync(self.store.get(self._full_key(key), default_buffer_prototype()))
        return None if buffer is None else buffer.to_bytes()

    def metadata(self) -> Attrs | None:
        """Read the metadata of the array or group at the prefix, if there is one."""
        text = self.get(METADATA)
        return None if text is None else json.loads(text)

    def nodes(self) -> dict[str, Attrs]:
        """Read the metadata of all arrays and groups below the prefix, by their paths."""
        nodes = {}
        for name in self.children():
            is_candidate = name != METADATA and not is_bookkeeping(name)
            metadata = (self / name).metadata() if is_candidate else None
            if metadata is None:
                continue
            nodes[name] = metadata
            if metadata["node_type"] == "group":
                nodes |= {f"{name}/{path}": below for path, below in (self / name).nodes().items()}
        return nodes

    def put(self, entries: Mapping[str, bytes | Attrs]) -> None:
        """Store bytes as they are, and dictionaries as JSON."""

        def put_one(key: str) -> Awaitable[None]:
            value = entries[key]
            raw = value if isinstance(value, bytes) else json.dumps(value).encode()
            buffer = default_buffer_prototype().buffer.from_bytes(raw)
            return self.store.set(self._full_key(key), buffer)

        _for_each(put_one, entries)

    def copy(self, source: "Keys", keys: Iterable[str]) -> None:
        """Copy these keys from another store to here."""

        async def copy_one(key: str) -> None:
            value = await source.store.get(source._full_key(key), default_buffer_prototype())
            assert value is not None
            await self.store.set(self._full_key(key), value)

        _for_each(copy_one, keys)

    def delete(self, keys: Iterable[str]) -> None:
        _for_each(lambda key: self.store.delete(self._full_key(key)), keys)

    def clear(self) -> None:
        """Delete everything below the prefix."""
        self.delete(self)
        if isinstance(self.store, LocalStore):  # which leaves the folders
            sync(self.store.delete_dir(self.prefix))

    def array(self, metadata: Attrs) -> zarr.Array:
        """Open the array here as `metadata` describe it, whatever those in the store say."""
        return zarr.Array.from_dict(StorePath(self.store, self.prefix), dict(metadata))


def _collect(listing: AsyncIterator[str]) -> list[str]:
    """Wait for the keys that a Zarr store lists. A missing folder has none."""

    async def collect() -> list[str]:
        return [key async for key in listing]

    try:
        return sync(collect())
    except FileNotFoundError:
        return []


def _for_each(request: Callable[[str], Awaitable[None]], keys: Iterable[str]) -> None:
    """Make a request for each key, several at a time. None is under way once this has ended."""
    waiting = list(keys)[::-1]

    async def work() -> None:
        try:
            while waiting:
                await request(waiting.pop())
        finally:
            waiting.clear()  # after a failure, the other workers start nothing new

    async def work_together() -> list[BaseException | None]:
        workers = (work() for _ in range(_REQUESTS_AT_ONCE))
        return await asyncio.gather(*workers, return_exceptions=True)

    for error in sync(work_together()):
        if error is not None:
            raise error
