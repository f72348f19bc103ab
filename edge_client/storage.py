"""Keeping one record through power cuts and rival processes, with no lock to go stale.

The folder `ledger` holds the record, in a file with a random name that is never written again, and
an empty file `head-RECORD-NONCE` that points to it. A writer stores a new record beside the old one
and then renames the head that it read. That rename is the commit: it is atomic, and it fails if
another writer came first. No older record is ever used, so damage cannot bring budget back.
"""

import hashlib
import os

from .errors import StateDamaged

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_ENOENT, _EEXIST = 2, 17
_MAX_FILES = 8


class Folder:
    """The record in a folder, which the first write makes."""

    def __init__(self, path: str) -> None:
        if path[0] != "/" and path[1:2] != ":":  # A change of directory must not find new budget.
            path = os.getcwd().rstrip("/") + "/" + path
        self._root = path.rstrip("/")
        self._path = self._root + "/ledger"
        self._seen = False

    def read(self) -> "tuple[Any, bytes | None]":
        """A token for `write`, and the record: None if there has never been one."""
        names = _list(self._path)
        if names is None and not self._seen:
            return None, None
        self._seen = True
        while True:
            record = self._load(_head(names or []))
            if record:
                _sync(self._path)  # Its writer may have been killed just before doing this.
                return names, record
            before, names = names, _list(self._path)
            if names == before:
                raise StateDamaged("the state in %s is damaged" % self._path)

    def write(self, names: "Any", record: bytes) -> bool:
        """Replace the record that came with the token `names`. False means: read, and try again."""
        if names is None:
            return self._create(record)
        head = _head(names)
        # Writes that were cut short leave files behind, and only a commit makes them safe to
        # remove. If they pile up, commit the old record again: that takes no space.
        crowded = len(names) > _MAX_FILES
        name = head[5:21] if crowded else _random_name()
        try:
            if not crowded:
                _store(self._path, name, record)
            os.rename(self._path + "/" + head, self._path + "/" + _new_head(name))
        except OSError:
            if head not in os.listdir(self._path):
                return False
            if not crowded:
                _remove(self._path, [name])
            raise
        _sync(self._path)
        _remove(self._path, [other for other in names if other not in (name, head)])
        return not crowded

    def _load(self, head: str) -> "bytes | None":
        if not head:
            return None
        name = head[5:21]
        try:
            with open(self._path + "/" + name, "rb") as file:
                checksum, record = file.read(8), file.read()
        except OSError as error:
            if error.errno != _ENOENT:
                raise
            return None
        return record if checksum == _checksum(name, record) else None

    def _create(self, record: bytes) -> bool:
        """Build `ledger` under another name and rename it, which only one writer can do."""
        name = _random_name()
        draft = self._root + "/draft-" + name
        try:
            _make_folder(draft)
            open(draft + "/" + _new_head(name), "wb").close()
            _store(draft, name, record)
            os.rename(draft, self._path)
            created = True
        except OSError:
            if _list(self._path) is None:
                _remove(self._root, ["draft-" + name])
                raise
            created = False
        self._seen = True
        _sync(self._root or "/")
        drafts = [n for n in os.listdir(self._root) if n.startswith("draft-") and len(n) == 22]
        _remove(self._root, drafts)
        return created


class Memory:
    """The record in memory, for simulated devices only: a restart forgets what was spent."""

    def __init__(self) -> None:
        self._record: bytes | None = None

    def read(self) -> "tuple[Any, bytes | None]":
        return self._record, self._record

    def write(self, token: "Any", record: bytes) -> bool:
        current = token is self._record
        if current:
            self._record = record
        return current


def _random_name() -> str:
    return os.urandom(8).hex()


def _new_head(name: str) -> str:
    return "head-%s-%s" % (name, _random_name())


def _head(names: "list[str]") -> str:
    heads = [name for name in names if name.startswith("head-")]
    return heads[0] if len(heads) == 1 else ""


def _checksum(name: str, record: bytes) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(record)
    return digest.digest()[:8]


def _list(folder: str) -> "list[str] | None":
    try:
        return sorted(os.listdir(folder))
    except OSError as error:
        if error.errno != _ENOENT:
            raise
        return None


def _make_folder(folder: str) -> None:
    parent = folder.rpartition("/")[0]
    try:
        if parent:
            os.stat(parent)
    except OSError:
        _make_folder(parent)
    try:
        os.mkdir(folder)
    except OSError as error:
        if error.errno != _EEXIST:
            raise
    _sync(parent or "/")


def _store(folder: str, name: str, record: bytes) -> None:
    with open(folder + "/" + name, "wb") as file:
        # MicroPython reports a full disk by writing less, and its flush is an fsync.
        if file.write(_checksum(name, record)) + file.write(record) != 8 + len(record):
            raise OSError(28)
        file.flush()
        if hasattr(os, "fsync"):
            os.fsync(file.fileno())
    _sync(folder)


def _sync(folder: str) -> None:
    """Make a folder's entries durable."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    else:
        try:
            with open(folder, "rb") as file:  # MicroPython on Unix.
                file.flush()
        except OSError:  # A board cannot open a folder, and makes each change durable itself.
            pass


def _remove(folder: str, names: "list[str]") -> None:
    """Tidy away files and drafts. One that stays does no harm."""
    for name in names:
        path = folder + "/" + name
        try:
            if name.startswith("draft-"):
                _remove(path, os.listdir(path))
                os.rmdir(path)
            else:
                os.remove(path)
        except OSError:
            pass
