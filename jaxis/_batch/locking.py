"""One writer at a time for a directory, in a way that no kill can leave behind.

Where the file system has `flock`, the operating system holds the lock, so it ends with its process. Elsewhere the
writer holds a lease: a file with its name and a count, which it rewrites every second. A newcomer watches the file
by its own clock, so the hosts' clocks need not agree, and takes the lease over if the count stands still.
"""

import contextlib
import errno
import itertools
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from jaxis._errors import JaxisError
from jaxis._io.files import write_atomically

_LEASE = ".lease"
_RENEWAL_SECONDS = 1.0
_EXPIRY_SECONDS = 20.0  # longer than a busy network file system stalls


def _busy(directory: Path) -> JaxisError:
    return JaxisError(f"Another run is writing to {directory}; wait for it, or give each run its own directory.")


def _try_flock(directory: Path, descriptor: int) -> bool:
    """Whether the file system has locks, in which case this one is now held.

    File systems that lack them refuse with many numbers, some of which have no name. The lease serves for all.
    """
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(directory) from None
        return False
    return True


def _own_name() -> str:
    return f"{socket.gethostname()} {os.getpid()}\n"


def _read_lease(directory: Path) -> str | None:
    try:
        return (directory / _LEASE).read_text("utf-8", "replace")
    except FileNotFoundError:
        return None


def _outwait_lease(directory: Path) -> None:
    """Returns once there is no lease, and refuses if its holder lives."""
    first, expiry = _read_lease(directory), time.monotonic() + _EXPIRY_SECONDS
    while (now := _read_lease(directory)) is not None:
        if now != first:
            raise _busy(directory)
        if time.monotonic() >= expiry:
            (directory / _LEASE).unlink(missing_ok=True)
            return
        time.sleep(_RENEWAL_SECONDS / 4)


def check_held(directory: Path) -> None:
    """Refuses if another run has taken over the lease, as it may while this process is suspended."""
    lease = _read_lease(directory)
    if lease is not None and not lease.startswith(_own_name()):
        raise _busy(directory)


@contextlib.contextmanager
def _leased(directory: Path) -> Iterator[None]:
    path, released = directory / _LEASE, threading.Event()
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(_own_name())
    except FileExistsError:
        raise _busy(directory) from None

    def renew() -> None:
        for count in itertools.count():
            if released.wait(_RENEWAL_SECONDS):
                return
            with contextlib.suppress(OSError, JaxisError):  # the next save meets the same fault, and reports it
                check_held(directory)
                write_atomically(path, f"{_own_name()}{count}".encode())

    renewing = threading.Thread(target=renew, name="jaxis lease", daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        with contextlib.suppress(OSError, JaxisError):
            check_held(directory)
            path.unlink()


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Makes the directory if need be, and refuses if another run is writing to it."""
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(directory / ".lock", "ab"))
            has_flock = _try_flock(directory, lock.fileno())
            _outwait_lease(directory)
            if not has_flock:
                stack.enter_context(_leased(directory))
        except OSError as error:
            raise JaxisError(
                f"Cannot keep a checkpoint in {directory}: {error.strerror}. Choose another directory."
            ) from None
        yield
