"""FindServers and GetEndpoints."""

from urllib.parse import urlsplit

from asyncua import ua

from lgcn_runtime.serve.opcua.endpoints import TRANSPORT
from lgcn_runtime.serve.opcua.services.request import Request

_LOGGED_CHARACTERS = 100


def find_servers(request: Request, asked: ua.FindServersParameters) -> ua.FindServersResponse:
    endpoints = request.core.endpoints
    ours = endpoints.application(endpoints.url_for(asked.EndpointUrl, request.reply.channel.local))
    wanted = not asked.ServerUris or ours.ApplicationUri in asked.ServerUris
    return ua.FindServersResponse(Servers=[ours] if wanted else [])


def get_endpoints(request: Request, asked: ua.GetEndpointsParameters) -> ua.GetEndpointsResponse:
    endpoints, channel = request.core.endpoints, request.reply.channel
    url = endpoints.url_for(asked.EndpointUrl, channel.local)
    host = urlsplit(url).hostname or ""
    if not endpoints.identity.names(host):
        request.core.hints.warn(
            f"{channel.peer} reached this device as {host[:_LOGGED_CHARACTERS]!r}, which its "
            "certificate does not name; if that client refuses it, add the name to opcua.names"
        )
    wanted = not asked.ProfileUris or TRANSPORT in asked.ProfileUris
    return ua.GetEndpointsResponse(Endpoints=endpoints.describe(url) if wanted else [])
