"""The standard's own nodes, kept in a file and loaded as clients ask for them.

Building them takes seconds, and holding them 50 MiB. asyncua's shelf avoids that, but does not
notice damage or a new version, is not found again with some builds of Python, and never lets go of
a node that a client has browsed. This one is a SQLite file whose name holds asyncua's version and
the file's own digest. Its nodes are pickles, so it lives where only the service can write.
"""

import contextlib
import hashlib
import importlib.util
import itertools
import logging
import os
import pickle
import sqlite3
import zlib
from collections.abc import Iterator, MutableMapping
from importlib.machinery import PathFinder
from pathlib import Path

import asyncua
from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService

_log = logging.getLogger(__name__)

_RECENT_NODES = 128  # about 1 MiB; more than the reference types that every browse walks
# The standard's deprecated descriptions of its own types, which every client has built in. They
# are up to 335 KiB, so that one read of a thousand would take the device's memory.
_SCHEMAS = (ua.ObjectIds.OpcUa_BinarySchema, ua.ObjectIds.OpcUa_XmlSchema)
_PARTS = Path(asyncua.__file__).parent / "server" / "standard_address_space"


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
        self._make_room(_RECENT_NODES)
        return node

    def __setitem__(self, key: ua.NodeId, node: NodeData) -> None:
        self._kept[key] = node

    def __delitem__(self, key: ua.NodeId) -> None:
        del self._kept[key]

    def __iter__(self) -> Iterator[ua.NodeId]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def _make_room(self, size: int) -> None:
        while len(self._recent) > size:
            self._let_go(self._recent.pop(next(iter(self._recent))))

    def _let_go(self, node: NodeData) -> None:
        """The file has it as it is."""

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
    try:
        return _save(folder)
    except (OSError, sqlite3.Error) as error:
        _log.warning(
            "%s: cannot keep OPC UA's standard nodes, so starts are slow: %s", folder, error
        )
    nodes: dict[ua.NodeId, NodeData] = {}
    _fill(nodes)
    return nodes


class _Draft(NodesetCache):
    """Takes the nodes as they are built, and writes each out as it falls out of use."""

    def __init__(self, file: sqlite3.Connection) -> None:
        self._file = file
        self._kept, self._recent, self._sealed = {}, {}, True
        self._as_loaded: dict[ua.NodeId, int] = {}  # how many references; only those are added
        file.execute("PRAGMA journal_mode = OFF")  # a draft that fails is thrown away
        file.execute("PRAGMA cache_size = 16")
        file.execute("CREATE TABLE nodes (id INTEGER PRIMARY KEY, node BLOB)")

    def __setitem__(self, key: ua.NodeId, node: NodeData) -> None:
        self._as_loaded.pop(key, None)
        self._recent[key] = node
        self._make_room(_RECENT_NODES)

    def finish(self) -> None:
        self._make_room(0)
        self._file.commit()

    def _let_go(self, node: NodeData) -> None:
        if self._as_loaded.pop(node.nodeid, None) != len(node.references):
            row = node.nodeid.Identifier, zlib.compress(pickle.dumps(node), 1)
            self._file.execute("INSERT OR REPLACE INTO nodes VALUES (?, ?)", row)

    def _load(self, key: ua.NodeId) -> NodeData:
        node = super()._load(key)
        self._as_loaded[key] = len(node.references)
        return node


class _Builder:
    """What asyncua's generated code adds to. What refers to a later node is tried again."""

    def __init__(self, nodes: MutableMapping[ua.NodeId, NodeData]) -> None:
        space = AddressSpace()
        space._nodes = nodes
        self._management = NodeManagementService(space)
        self._nodes: list[ua.AddNodesItem] = []
        self._references: list[ua.AddReferencesItem] = []

    def add_nodes(self, nodes: list[ua.AddNodesItem]) -> None:
        self._nodes += self._management.try_add_nodes(nodes, check=False)

    def add_references(self, references: list[ua.AddReferencesItem]) -> None:
        self._references += self._management.try_add_references(references)

    def try_again(self) -> None:
        nodes, references = self._nodes, self._references
        self._nodes, self._references = [], []
        self.add_nodes(nodes)
        self.add_references(references)


def _fill(nodes: MutableMapping[ua.NodeId, NodeData]) -> None:
    """asyncua's code for them comes in parts. Importing their package would load all: 7 MiB."""
    builder = _Builder(nodes)
    for number in itertools.count(1):
        part = PathFinder.find_spec(f"standard_address_space_services_{number}", [str(_PARTS)])
        if part is None or part.loader is None:
            break
        module = importlib.util.module_from_spec(part)
        part.loader.exec_module(module)
        getattr(module, f"create_standard_address_space_Services_{number}")(builder)
        vars(module).clear()
        builder.try_again()
    for schema in _SCHEMAS:
        node = nodes[ua.NodeId(schema)]
        empty = ua.DataValue(ua.Variant(b"", ua.VariantType.ByteString))
        node.attributes[ua.AttributeIds.Value].value = empty
        nodes[node.nodeid] = node


def _save(folder: Path) -> Path:
    for old in folder.glob("nodes-*"):
        old.unlink()
    draft = folder / "nodes-draft"
    draft.touch(mode=0o600)
    try:
        with contextlib.closing(sqlite3.connect(draft)) as file:
            _fill(nodes := _Draft(file))
            nodes.finish()
        path = folder / _name_for(draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _name_for(path: Path) -> str:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"nodes-{asyncua.__version__}-{digest[:16]}.db"
