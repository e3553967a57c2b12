"""CreateSession, ActivateSession, CloseSession and Cancel."""

import math
import secrets
import time

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.services.request import Request

_NONCE_BYTES = 32
_codes = ua.StatusCodes


def create(request: Request, asked: ua.CreateSessionParameters) -> ua.CreateSessionResponse:
    core, channel = request.core, request.reply.channel
    signature = ua.SignatureData()
    if channel.fingerprint:
        policy = channel.policy
        if len(asked.ClientNonce or b"") < _NONCE_BYTES:
            raise ServiceError(_codes.BadNonceInvalid)
        if not (asked.ClientCertificate or b"").startswith(policy.peer_certificate):  # or a chain
            raise ServiceError(_codes.BadSecurityChecksFailed)
        proof = policy.asymmetric_cryptography.signature(
            policy.peer_certificate + asked.ClientNonce
        )
        signature = ua.SignatureData(policy.AsymmetricSignatureURI, proof)
    wanted = asked.RequestedSessionTimeout / 1000
    timeout = max(wanted, limits.SHORTEST_SESSION_TIMEOUT_SECONDS) if wanted > 0 else math.inf
    session = core.sessions.create(channel, min(timeout, limits.SESSION_TIMEOUT_SECONDS))
    if session is None:
        core.log.warn("refused a session, because there are too many")
        raise ServiceError(_codes.BadTooManySessions)
    session.nonce = secrets.token_bytes(_NONCE_BYTES)
    session.largest_response = asked.MaxResponseMessageSize or math.inf
    url = core.endpoints.url_for(asked.EndpointUrl, channel.local)
    result = ua.CreateSessionResult(
        SessionId=session.id,
        AuthenticationToken=session.token,
        RevisedSessionTimeout=1000 * session.timeout,
        ServerNonce=session.nonce,
        ServerCertificate=core.endpoints.identity.der,
        ServerEndpoints=core.endpoints.describe(url),
        ServerSignature=signature,
        MaxRequestMessageSize=limits.MANAGER_REQUEST_BYTES,
    )
    return ua.CreateSessionResponse(Parameters=result)


def activate(request: Request, asked: ua.ActivateSessionParameters) -> ua.ActivateSessionResponse:
    """Also resumes a session on a new channel, if that has the certificate of the first."""
    channel = request.reply.channel
    session = request.core.sessions.find(request.token)
    if session.channel is not channel and not session.activated:
        raise ServiceError(_codes.BadSecureChannelIdInvalid)
    if session.fingerprint != channel.fingerprint:
        raise ServiceError(_codes.BadSecurityChecksFailed)
    if channel.fingerprint:
        signed = request.core.endpoints.identity.der + session.nonce
        try:
            channel.policy.asymmetric_cryptography.verify(signed, asked.ClientSignature.Signature)
        except Exception:  # a wrong one, or none
            raise ServiceError(_codes.BadApplicationSignatureInvalid) from None
    user = asked.UserIdentityToken
    unnamed = isinstance(user, ua.ExtensionObject) and user.TypeId.is_null()
    if not (unnamed or isinstance(user, ua.AnonymousIdentityToken)):
        raise ServiceError(_codes.BadIdentityTokenRejected)
    if session.channel is not channel:
        session.publisher.refuse_waiting(_codes.BadSecureChannelIdInvalid)
        session.publisher.hold()
    session.channel, session.activated, session.used_at = channel, True, time.monotonic()
    session.nonce = secrets.token_bytes(_NONCE_BYTES)
    return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(session.nonce))


def close(request: Request, asked: ua.CloseSessionRequest) -> ua.CloseSessionResponse:
    sessions = request.core.sessions
    (sessions.end if asked.DeleteSubscriptions else sessions.close)(request.own_session())
    return ua.CloseSessionResponse()


def cancel(request: Request, asked: ua.CancelParameters) -> ua.CancelResponse:
    """Only Publish requests wait. A method that has begun is finished, and is not counted."""
    count = request.session.publisher.cancel(asked.RequestHandle)
    return ua.CancelResponse(Parameters=ua.CancelResult(count))
