"""What every service is given, and the checks that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import Any, TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.channel import Reply
from lgcn_runtime.serve.opcua.client_log import ClientLog
from lgcn_runtime.serve.opcua.endpoints import Endpoints
from lgcn_runtime.serve.opcua.methods import Methods
from lgcn_runtime.serve.opcua.publishing import Subscription
from lgcn_runtime.serve.opcua.sessions import Session, Sessions
from lgcn_runtime.serve.opcua.trust import TrustedClient

_Operation = TypeVar("_Operation")


@dataclass(frozen=True, slots=True)
class Core:
    space: AddressSpace
    endpoints: Endpoints
    sessions: Sessions
    methods: Methods
    log: ClientLog = field(default_factory=ClientLog)
    hints: ClientLog = field(default_factory=ClientLog)  # apart, so that they hide no refusal


@dataclass
class Request:
    core: Core
    reply: Reply
    token: ua.NodeId

    def caller(self) -> TrustedClient | None:
        return self.core.sessions.client(self.reply.channel.fingerprint)

    def own_session(self) -> Session:
        """The session that the request names, which need not be active yet."""
        session = self.core.sessions.find(self.token)
        if session.channel is not self.reply.channel:
            raise ServiceError(ua.StatusCodes.BadSecureChannelIdInvalid)
        return session

    @cached_property
    def session(self) -> Session:
        session = self.own_session()
        if not session.activated:
            self.core.sessions.end(session)
            raise ServiceError(ua.StatusCodes.BadSessionNotActivated)
        session.used_at = monotonic()
        return session

    def subscription(self, subscription_id: int) -> Subscription:
        subscription = self.session.publisher.subscriptions.get(subscription_id)
        if subscription is None:
            raise ServiceError(ua.StatusCodes.BadSubscriptionIdInvalid)
        subscription.attend()
        return subscription


def operations(
    asked: Sequence[_Operation] | None, limit: int = limits.NODES_PER_REQUEST
) -> Sequence[_Operation]:
    if not asked:
        raise ServiceError(ua.StatusCodes.BadNothingToDo)
    if len(asked) > limit:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)
    return asked


def outcome(result_type: Callable[..., Any], operation: Callable[..., Any], *args: Any) -> Any:
    """One operation's result. Its refusal does not fail the others in the request."""
    try:
        return operation(*args)
    except ServiceError as error:
        return result_type(StatusCode=ua.StatusCode(error.code))


def statuses(
    operation: Callable[[_Operation], object], asked: Sequence[_Operation]
) -> list[ua.StatusCode]:
    """The results of operations that give nothing but a status."""
    results = []
    for each in asked:
        try:
            operation(each)
            results.append(ua.StatusCode())
        except ServiceError as error:
            results.append(ua.StatusCode(error.code))
    return results
