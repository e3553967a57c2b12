"""The standard's own nodes, kept in a file and loaded as clients ask for them.

Building them costs seconds and some 50 MiB. asyncua's shelf avoids that, but does not notice
damage or a new version, is not found again with some builds of Python, and never lets go of a
node that a client has browsed. This one is a SQLite file whose name holds asyncua's version and
the file's own digest. Its nodes are pickles, so it lives where only the service can write.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sqlite3
import zlib
from collections.abc import Iterator, MutableMapping
from pathlib import Path

import asyncua
from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService

_log = logging.getLogger(__name__)

_RECENT_NODES = 128  # about 1 MiB; more than the reference types that every browse walks
# The standard's deprecated descriptions of its own types, which every client has built in. They
# are up to 335 KiB, so that one read of a thousand would take the device's memory.
_SCHEMAS = (ua.ObjectIds.OpcUa_BinarySchema, ua.ObjectIds.OpcUa_XmlSchema)


class NodesetCache(MutableMapping[ua.NodeId, NodeData]):
    """An address space's nodes. Iteration covers only those that are kept in memory for good."""

    def __init__(self, path: Path) -> None:
        self._file = sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
        self._file.execute("PRAGMA cache_size = 16")
        self._kept: dict[ua.NodeId, NodeData] = {}
        self._recent: dict[ua.NodeId, NodeData] = {}
        self._sealed = False

    def seal(self) -> None:
        """Nodes loaded until now may have been changed, and stay. Later ones come and go."""
        self._sealed = True

    def close(self) -> None:
        self._file.close()

    def __getitem__(self, key: ua.NodeId) -> NodeData:
        if node := self._kept.get(key):
            return node
        node = self._recent.pop(key, None) or self._load(key)
        (self._recent if self._sealed else self._kept)[key] = node
        if len(self._recent) > _RECENT_NODES:
            del self._recent[next(iter(self._recent))]
        return node

    def __setitem__(self, key: ua.NodeId, node: NodeData) -> None:
        self._kept[key] = node

    def __delitem__(self, key: ua.NodeId) -> None:
        del self._kept[key]

    def __iter__(self) -> Iterator[ua.NodeId]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def _load(self, key: ua.NodeId) -> NodeData:
        if key.NamespaceIndex == 0 and isinstance(key.Identifier, int):
            query = "SELECT node FROM nodes WHERE id = ?"
            if row := self._file.execute(query, (key.Identifier,)).fetchone():
                node: NodeData = pickle.loads(zlib.decompress(row[0]))
                return node
        raise KeyError(key)


def standard_nodes(folder: Path) -> Path | dict[ua.NodeId, NodeData]:
    """The cache in `folder`, which takes seconds to build if it is not there."""
    return find_cache(folder) or build_cache(folder)


def find_cache(folder: Path) -> Path | None:
    """The cache in `folder`, if it is whole and was made by this version of asyncua."""
    for path in folder.glob("nodes-*.db"):
        with contextlib.suppress(OSError):
            if path.name == _name_for(path):
                return path
    return None


def build_cache(folder: Path) -> Path | dict[ua.NodeId, NodeData]:
    """Build the standard nodes and save them. Where they cannot be saved, return them."""
    from asyncua.server.standard_address_space.standard_address_space import fill_address_space

    space = AddressSpace()
    fill_address_space(NodeManagementService(space))
    nodes: dict[ua.NodeId, NodeData] = space._nodes
    for schema in _SCHEMAS:
        empty = ua.DataValue(ua.Variant(b"", ua.VariantType.ByteString))
        nodes[ua.NodeId(schema)].attributes[ua.AttributeIds.Value].value = empty
    try:
        return _save(nodes, folder)
    except (OSError, sqlite3.Error) as error:
        _log.warning(
            "%s: cannot keep OPC UA's standard nodes, so starts are slow: %s", folder, error
        )
        return nodes


def _save(nodes: dict[ua.NodeId, NodeData], folder: Path) -> Path:
    for old in folder.glob("nodes-*"):
        old.unlink()
    draft = folder / "nodes-draft"
    draft.touch(mode=0o600)
    rows = ((key.Identifier, zlib.compress(pickle.dumps(node), 1)) for key, node in nodes.items())
    try:
        with contextlib.closing(sqlite3.connect(draft)) as file, file:
            file.execute("CREATE TABLE nodes (id INTEGER PRIMARY KEY, node BLOB)")
            file.executemany("INSERT INTO nodes VALUES (?, ?)", rows)
        path = folder / _name_for(draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _name_for(path: Path) -> str:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"nodes-{asyncua.__version__}-{digest[:16]}.db"
