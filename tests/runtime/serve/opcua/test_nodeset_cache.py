"""The file of standard nodes that makes later starts quick and small."""

import errno

import asyncua
from asyncua import ua

from lgcn_runtime.serve.opcua import nodeset_cache
from lgcn_runtime.serve.opcua.nodeset_cache import build_cache
from lgcn_runtime.serve.opcua.trust import server_folder
from tests.runtime.serve.opcua.rig import asynchronous, node, plain, seed_shelf, serving


def seeded(state):
    seed_shelf(state)
    return nodeset_cache.find_cache(server_folder(state))


@asynchronous
async def test_a_truncated_shelf_is_rebuilt_once(tmp_path, monkeypatch):
    path = seeded(tmp_path)
    path.write_bytes(path.read_bytes()[:100_000])
    builds = []

    def build(folder):
        builds.append(build_cache(folder))
        return builds[-1]

    monkeypatch.setattr(nodeset_cache, "build_cache", build)
    for _ in range(2):
        async with serving(tmp_path, seeded=False) as rig, plain(rig.url) as client:
            assert await node(client).read_value() == 50.0
    assert builds == list(path.parent.glob("nodes-*"))
    assert len(builds) == 1
    assert not builds[0].stat().st_mode & 0o077  # it holds pickles
    assert not path.parent.stat().st_mode & 0o077


def test_one_changed_byte_or_another_asyncua_discards_the_shelf(tmp_path, monkeypatch):
    path = seeded(tmp_path)
    with monkeypatch.context() as upgrade:
        upgrade.setattr(asyncua, "__version__", "99.0")
        assert nodeset_cache.find_cache(path.parent) is None
    assert nodeset_cache.find_cache(path.parent) == path
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert nodeset_cache.find_cache(path.parent) is None


@asynchronous
async def test_the_server_starts_where_the_shelf_cannot_be_saved(tmp_path, monkeypatch, caplog):
    def full(folder):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(nodeset_cache, "_save", full)
    async with serving(tmp_path, seeded=False) as rig, plain(rig.url) as client:
        assert await node(client).read_value() == 50.0
    assert "No space left" in caplog.text


@asynchronous
async def test_browsing_the_standard_does_not_keep_it_in_memory(tmp_path):
    ids = [number for number in ua.ObjectIdNames if number][:1000]
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        nodes = rig.server._nodeset
        kept = len(nodes)
        names = await client.read_attributes(map(client.get_node, ids), ua.AttributeIds.BrowseName)
        assert sum(name.StatusCode.is_good() for name in names) > 500
        assert len(nodes) == kept
        assert len(nodes._recent) <= 128
        assert await client.get_namespace_index("urn:lightgcnet") == 2
        assert await client.nodes.objects.get_child("2:Mill1")
        assert await client.nodes.server_state.read_value() == ua.ServerState.Running
