"""A Zarr store as a mapping from keys to bytes, with no rename and no transaction."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath

from xvario.files.location import Location
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs, Foreign

METADATA = "zarr.json"

_REQUESTS_AT_ONCE = 16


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
    def of(cls, given: Foreign) -> Self:
        """From a store, a path within one, a session of Icechunk, or a dictionary."""
        store = MemoryStore(given) if isinstance(given, dict) else getattr(given, "store", given)
        if not isinstance(store, Store):
            raise TypeError(
                f"A result goes to a path, a URL or a Zarr store, not to {type(given).__name__}."
            )
        if store.read_only:
            raise ValueError("The Zarr store is read-only. Open it for writing.")
        return cls(store, given.path if isinstance(given, StorePath) else "", "The store")

    @property
    def is_shared(self) -> bool:
        """Whether a copy of the store in another process writes to the same place."""
        if isinstance(self.store, FsspecStore):
            return "memory" not in self.store.fs.protocol
        return isinstance(self.store, LocalStore | ObjectStore)

    @property
    def is_transactional(self) -> bool:
        """Readers of Icechunk see only what is committed."""
        return hasattr(self.store, "session")

    def __truediv__(self, name: str) -> Self:
        return replace(self, prefix=self._whole(name))

    def _whole(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    def __iter__(self) -> Foreign:
        start = f"{self.prefix}/".lstrip("/")

        async def listed() -> list[str]:
            # Some stores match a prefix by letters, some by folders, and Icechunk only by nodes.
            prefix = "" if self.is_transactional else self.prefix
            found = [key async for key in self.store.list_prefix(prefix)]
            return [key.removeprefix(start) for key in found if key.startswith(start)]

        try:
            return iter(sync(listed()))
        except FileNotFoundError:
            return iter(())

    def __contains__(self, key: str) -> bool:
        try:
            return bool(sync(self.store.exists(self._whole(key))))
        except KeyError:  # Icechunk's answer for the keys of Zarr format 2
            return False

    def metadata(self) -> Attrs | None:
        found = sync(self.store.get(self._whole(METADATA), default_buffer_prototype()))
        return None if found is None else json.loads(found.to_bytes())

    def subgroups(self) -> dict[str, Attrs]:
        """The metadata of the groups below, and of all that they hold."""
        group = zarr.open_group(self.store, path=self.prefix, mode="r", use_consolidated=False)
        with without_library_warning("Object at .* is not recognized"):
            paths = [
                path
                for name, each in group.groups()
                for path in (name, *(f"{name}/{below}" for below, _ in each.members(None)))
            ]
        return {path: (self / path).metadata() or {} for path in paths}

    def put(self, entries: Mapping[str, bytes | Attrs]) -> None:
        def one(key: str) -> Awaitable[None]:
            value = entries[key]
            raw = value if isinstance(value, bytes) else json.dumps(value).encode()
            buffer = default_buffer_prototype().buffer.from_bytes(raw)
            return self.store.set(self._whole(key), buffer)

        _for_each(one, entries)

    def copy(self, source: "Keys", keys: Iterable[str]) -> None:
        """Metadata go first, because Icechunk takes no chunk of an unknown array."""

        async def one(key: str) -> None:
            value = await source.store.get(source._whole(key), default_buffer_prototype())
            assert value is not None
            await self.store.set(self._whole(key), value)

        keys = list(keys)
        _for_each(one, [key for key in keys if key.endswith(METADATA)])
        _for_each(one, [key for key in keys if not key.endswith(METADATA)])

    def delete(self, keys: Iterable[str]) -> None:
        _for_each(lambda key: self.store.delete(self._whole(key)), keys)

    def clear(self) -> None:
        self.delete(self)
        if isinstance(self.store, LocalStore):  # which leaves the folders
            sync(self.store.delete_dir(self.prefix))

    def array(self, metadata: Attrs) -> zarr.Array:
        """The array here as `metadata` describe it, whatever those in the store say."""
        return zarr.Array.from_dict(StorePath(self.store, self.prefix), dict(metadata))


def _for_each(request: Callable[[str], Awaitable[None]], keys: Iterable[str]) -> None:
    """No request is still under way when this returns or raises."""
    left = list(keys)[::-1]

    async def work() -> None:
        try:
            while left:
                await request(left.pop())
        finally:
            left.clear()

    async def together() -> list[BaseException | None]:
        workers = (work() for _ in range(_REQUESTS_AT_ONCE))
        return await asyncio.gather(*workers, return_exceptions=True)

    for error in filter(None, sync(together())):
        raise error
