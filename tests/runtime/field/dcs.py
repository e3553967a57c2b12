"""One asyncua server for the OPC UA client's tests, which share it since it is slow to build."""

import itertools

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from lgcn_runtime.base.certificates import own_identity
from tests.runtime.field.rig import source

MILL, OTHER = "urn:test:mill", "urn:test:other"
PASSWORD = "correct horse"
_numbers = itertools.count()


class Dcs:
    """Lets everybody in but the user with a wrong password, and notes who came."""

    def __init__(self, folder):
        self.folder = folder
        self.server = Server(user_manager=self)
        self.logins = []

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append((username, certificate))
        return None if username and password != PASSWORD else User(role=UserRole.User)

    async def start(self):
        server = self.server
        self.identity = own_identity(self.folder / "dcs.pem", "dcs")
        await server.init()
        await server.set_application_uri(self.identity.application_uri)
        await server.load_certificate(self.identity.der)
        await server.load_private_key(self.identity.key_der)
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        for uri in (MILL, OTHER):
            await server.register_namespace(uri)
        await server.start()
        self.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"

    async def add(self, value, kind=None, name=None, uri=MILL):
        """A writable variable, and its id as a config gives it."""
        name = name or f"Tag{next(_numbers)}"
        node_id = ua.NodeId(name, await self.server.get_namespace_index(uri))
        node = await self.server.nodes.objects.add_variable(node_id, name, value, kind)
        await node.set_writable()
        return node, f"nsu={uri};s={name}"

    async def swap_namespaces(self):
        *rest, first, second = await self.server.get_namespace_array()
        await self.server.nodes.namespace_array.write_value([*rest, second, first])

    def drop_connections(self):
        for connection in self.server.bserver.clients:
            connection.transport.close()

    def secured(self, **keys):
        keys = {"certificate": "client.pem", "server_certificate": "dcs.der", **keys}
        return source(self.url, folder=self.folder, **keys)
