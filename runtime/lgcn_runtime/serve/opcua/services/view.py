"""Browse, BrowseNext, TranslateBrowsePathsToNodeIds, RegisterNodes and UnregisterNodes."""

import asyncio
from dataclasses import replace

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.services.request import Request, operations, outcome

_WHOLE_PATH = 2**32 - 1  # as the index of the first step that was not followed
_Mask = ua.BrowseResultMask
_Direction = ua.BrowseDirection
_codes = ua.StatusCodes
# A reference's fields, and what each holds where it is not asked for.
_LEFT_OUT = {
    _Mask.ReferenceTypeId: ("ReferenceTypeId", ua.NodeId()),
    _Mask.IsForward: ("IsForward", False),
    _Mask.NodeClass: ("NodeClass", ua.NodeClass.Unspecified),
    _Mask.BrowseName: ("BrowseName", ua.QualifiedName()),
    _Mask.DisplayName: ("DisplayName", ua.LocalizedText()),
    _Mask.TypeDefinition: ("TypeDefinition", ua.NodeId()),
}


async def browse(request: Request, asked: ua.BrowseParameters) -> ua.BrowseResponse:
    nodes = operations(asked.NodesToBrowse, limits.NODES_PER_BROWSE)
    if not asked.View.ViewId.is_null():
        raise ServiceError(_codes.BadViewIdUnknown)
    most = min(
        asked.RequestedMaxReferencesPerNode or limits.REFERENCES_PER_NODE,
        limits.REFERENCES_PER_NODE,
    )
    results = []
    for node in nodes:
        results.append(outcome(ua.BrowseResult, _page, request, node, most, 0))
        await asyncio.sleep(0)  # some standard nodes have thousands of references
    return ua.BrowseResponse(Results=results)


async def browse_next(request: Request, asked: ua.BrowseNextParameters) -> ua.BrowseNextResponse:
    def go_on(point: bytes | None) -> ua.BrowseResult:
        state = request.session.browses.take(point)
        return ua.BrowseResult() if asked.ReleaseContinuationPoints else _page(request, *state)

    results = []
    for point in operations(asked.ContinuationPoints, limits.NODES_PER_BROWSE):
        results.append(outcome(ua.BrowseResult, go_on, point))
        await asyncio.sleep(0)
    return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results))


async def translate(
    request: Request, asked: ua.TranslateBrowsePathsToNodeIdsParameters
) -> ua.TranslateBrowsePathsToNodeIdsResponse:
    results = []
    for path in operations(asked.BrowsePaths, limits.NODES_PER_BROWSE):
        results.append(outcome(ua.BrowsePathResult, _follow, request.core.space, path))
        await asyncio.sleep(0)
    return ua.TranslateBrowsePathsToNodeIdsResponse(Results=results)


def register(_: Request, asked: ua.RegisterNodesParameters) -> ua.RegisterNodesResponse:
    """No id is quicker than a node's own, and the standard lets a server give that back."""
    nodes = list(operations(asked.NodesToRegister))
    return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(nodes))


def unregister(_: Request, asked: ua.UnregisterNodesParameters) -> ua.UnregisterNodesResponse:
    operations(asked.NodesToUnregister)
    return ua.UnregisterNodesResponse()


def _page(request: Request, asked: ua.BrowseDescription, most: int, given: int) -> ua.BrowseResult:
    """References are only ever added at a node's end, so a count says where to go on."""
    if not _Direction.Forward <= asked.BrowseDirection <= _Direction.Both:
        raise ServiceError(_codes.BadBrowseDirectionInvalid)
    found = [
        reference
        for reference in _references(request.core.space, asked.NodeId, asked)
        if asked.BrowseDirection
        != (_Direction.Inverse if reference.IsForward else _Direction.Forward)
        and (not asked.NodeClassMask or asked.NodeClassMask & reference.NodeClass)
    ]
    page = found[given : given + most]
    if blanks := dict(field for bit, field in _LEFT_OUT.items() if not asked.ResultMask & bit):
        page = [replace(reference, **blanks) for reference in page]
    result = ua.BrowseResult(References=page)
    if len(found) > given + most:
        if asked.ReferenceTypeId.is_null():  # as it was sent, it may be of any size
            asked.ReferenceTypeId = ua.NodeId()
        result.ContinuationPoint = request.session.browses.keep((asked, most, given + most))
    return result


def _follow(space: AddressSpace, path: ua.BrowsePath) -> ua.BrowsePathResult:
    steps = path.RelativePath.Elements
    if not steps:
        raise ServiceError(_codes.BadNothingToDo)
    if len(steps) > limits.BROWSE_PATH_STEPS:
        raise ServiceError(_codes.BadQueryTooComplex)
    if not all(step.TargetName.Name for step in steps):
        raise ServiceError(_codes.BadBrowseNameInvalid)
    nodes = {path.StartingNode: None}
    for step in steps:
        nodes = {
            reference.NodeId: None
            for node in nodes
            for reference in _references(space, node, step)
            if reference.IsForward != step.IsInverse and reference.BrowseName == step.TargetName
        }
        if not nodes:
            raise ServiceError(_codes.BadNoMatch)
        if len(nodes) > limits.BROWSE_PATH_MATCHES:
            raise ServiceError(_codes.BadTooManyMatches)
    return ua.BrowsePathResult(Targets=[ua.BrowsePathTarget(node, _WHOLE_PATH) for node in nodes])


def _references(
    space: AddressSpace, node: ua.NodeId, asked: ua.BrowseDescription | ua.RelativePathElement
) -> list[ua.ReferenceDescription]:
    """A node's references of the type that is asked for; all, if none is."""
    if (found := space.find(node)) is None:
        raise ServiceError(_codes.BadNodeIdUnknown)
    kind = asked.ReferenceTypeId
    if kind.is_null():
        return list(found.references)
    if space.attribute(kind, ua.AttributeIds.NodeClass) != ua.NodeClass.ReferenceType:
        path = isinstance(asked, ua.RelativePathElement)
        raise ServiceError(_codes.BadNoMatch if path else _codes.BadReferenceTypeIdInvalid)
    kinds = space.subtypes(kind) if asked.IncludeSubtypes else {kind}
    return [reference for reference in found.references if reference.ReferenceTypeId in kinds]
