"""Keeps a second writer out of a store, without a lock or a conditional request.

A writer first puts a claim under a key of its own, and then looks for those of others. Of two that
start together, at least one sees the other, and withdraws. A claim is renewed while its writer
lives. It is void once its process is known to have ended, or when it has not been renewed for two
minutes. A writer that was only asleep for so long finds its claim gone, and stops.
"""

import contextlib
import json
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from xvario.files.stores.keys import CLAIM, Keys
from xvario.runtime.types import Attrs

_RENEWAL_SECONDS = 15.0
_EXPIRY_SECONDS = 120.0  # leaves room for failed renewals, and for clocks that differ
_ATTEMPTS = 4  # two that start together may both withdraw, and then try again
_LONGEST_PAUSE_SECONDS = 0.2

_held_by_this_process: set[str] = set()


@dataclass(frozen=True, eq=False)
class Claim:
    """The right to write to a store. One that has transactions needs none, and has no `key`."""

    keys: Keys
    key: str | None

    def check(self) -> None:
        """Raise if another writer has taken over."""
        if self.key is not None and self.key not in self.keys:
            raise BlockingIOError(
                f"{self.keys.label} was taken over by another writer, because this one gave no "
                f"sign of life for {_EXPIRY_SECONDS:.0f} seconds. Run it again."
            )


@contextlib.contextmanager
def claimed(keys: Keys) -> Iterator[Claim]:
    """Be the only writer of a store, or raise `BlockingIOError` if there is another."""
    if keys.is_transactional:  # of two sessions that conflict, the second fails to commit
        yield Claim(keys, None)
        return
    key = CLAIM + uuid.uuid4().hex
    has_ended = threading.Event()
    renewal = threading.Thread(target=_keep_renewing, args=(keys, key, has_ended), daemon=True)
    _held_by_this_process.add(key)
    try:
        _acquire(keys, key)
        renewal.start()
        yield Claim(keys, key)
    finally:
        has_ended.set()
        if renewal.is_alive():
            renewal.join()
        _held_by_this_process.discard(key)
        with contextlib.suppress(Exception):  # if the store is out of reach, the claim expires
            keys.delete([key])


def _acquire(keys: Keys, key: str) -> None:
    for _ in range(_ATTEMPTS):
        keys.put({key: _signature()})
        rival = _living_rival(keys, key)
        if rival is None:
            return
        keys.delete([key])
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE_SECONDS))
    assert rival is not None
    raise BlockingIOError(
        f"{keys.label} is being written by another job (process {rival['process']} on "
        f"{rival['host']}). Nothing was changed. Wait until that has finished; if it was killed, "
        f"its claim ends within {_EXPIRY_SECONDS:.0f} seconds."
    )


def _living_rival(keys: Keys, own_key: str) -> Attrs | None:
    """Return the signature of another living writer, if any. Delete the claims of dead ones."""
    for key in keys.children():
        if key == own_key or not re.fullmatch(re.escape(CLAIM) + "[0-9a-f]+", key):
            continue
        text = keys.get(key)
        if text is None:  # it was withdrawn since the listing
            continue
        # A power cut can leave a claim empty.
        signature = json.loads(text) if text.endswith(b"}") else None
        if signature and _is_alive(key, signature):
            return signature
        with contextlib.suppress(FileNotFoundError):
            keys.delete([key])
    return None


def _signature() -> Attrs:
    """Say who is writing, and when it was last alive."""
    return {
        "host": socket.gethostname(),
        "namespace": _process_namespace(),
        "process": os.getpid(),
        "renewed": time.time(),
    }


def _process_namespace() -> str:
    """Identify where process numbers are valid. Containers and clones can share a host's name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:  # only Linux has these
        return ""


def _is_alive(key: str, signature: Attrs) -> bool:
    """Tell whether the writer of a claim may still be at work."""
    ours = _signature()
    if ours["renewed"] - signature["renewed"] > _EXPIRY_SECONDS:
        return False
    if signature["host"] != ours["host"] or signature["namespace"] != ours["namespace"]:
        return True  # its process cannot be seen from here
    if signature["process"] == ours["process"]:
        return key in _held_by_this_process
    try:
        return psutil.Process(signature["process"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _keep_renewing(keys: Keys, key: str, has_ended: threading.Event) -> None:
    while not has_ended.wait(_RENEWAL_SECONDS):
        with contextlib.suppress(Exception):  # the next renewal may get through
            if key not in keys:
                return
            keys.put({key: _signature()})
