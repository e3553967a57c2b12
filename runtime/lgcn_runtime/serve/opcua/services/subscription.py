"""The services that make, change, fetch from, move and delete subscriptions."""

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.publishing import Subscription
from lgcn_runtime.serve.opcua.services.request import Request, operations, outcome, statuses
from lgcn_runtime.serve.opcua.sessions import Room

_codes = ua.StatusCodes


def create(
    request: Request, asked: ua.CreateSubscriptionParameters
) -> ua.CreateSubscriptionResponse:
    if request.core.sessions.room(request.session, Room(subscriptions=1)).subscriptions < 1:
        raise ServiceError(_codes.BadTooManySubscriptions)
    made = Subscription(request.session.publisher, enabled=asked.PublishingEnabled)
    made.configure(asked)
    result = ua.CreateSubscriptionResult(made.id, made.interval_ms, made.lifetime, made.keep_alive)
    return ua.CreateSubscriptionResponse(Parameters=result)


def modify(
    request: Request, asked: ua.ModifySubscriptionParameters
) -> ua.ModifySubscriptionResponse:
    found = request.subscription(asked.SubscriptionId)
    found.configure(asked)
    result = ua.ModifySubscriptionResult(found.interval_ms, found.lifetime, found.keep_alive)
    return ua.ModifySubscriptionResponse(Parameters=result)


def set_mode(
    request: Request, asked: ua.SetPublishingModeParameters
) -> ua.SetPublishingModeResponse:
    def one(number: int) -> None:
        request.subscription(number).enabled = asked.PublishingEnabled

    results = statuses(one, operations(asked.SubscriptionIds))
    return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))


def publish(request: Request, asked: ua.PublishParameters) -> None:
    if len(asked.SubscriptionAcknowledgements) > limits.NODES_PER_REQUEST:
        raise ServiceError(_codes.BadTooManyOperations)
    request.session.publisher.publish(request.reply, asked.SubscriptionAcknowledgements)


def republish(request: Request, asked: ua.RepublishParameters) -> ua.RepublishResponse:
    found = request.subscription(asked.SubscriptionId)
    message = found.publisher.republish(found.id, asked.RetransmitSequenceNumber)
    if message is None:
        raise ServiceError(_codes.BadMessageNotAvailable)
    return ua.RepublishResponse(NotificationMessage=message)


def transfer(
    request: Request, asked: ua.TransferSubscriptionsParameters
) -> ua.TransferSubscriptionsResponse:
    results = [
        outcome(ua.TransferResult, _transfer, request, number, asked.SendInitialValues)
        for number in operations(asked.SubscriptionIds, limits.SUBSCRIPTIONS_PER_SESSION)
    ]
    return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))


def delete(
    request: Request, asked: ua.DeleteSubscriptionsParameters
) -> ua.DeleteSubscriptionsResponse:
    numbers = operations(asked.SubscriptionIds)
    results = statuses(lambda number: request.subscription(number).delete(), numbers)
    return ua.DeleteSubscriptionsResponse(Results=results)


def _transfer(request: Request, number: int, repeat: bool) -> ua.TransferResult:
    """Only between sessions of one certificate, since nothing else says who a client is."""
    session = request.session
    owners = (
        each for each in request.core.sessions.all() if number in each.publisher.subscriptions
    )
    if (owner := next(owners, None)) is None:
        raise ServiceError(_codes.BadSubscriptionIdInvalid)
    found = owner.publisher.subscriptions[number]
    if owner is not session:
        if not session.fingerprint or owner.fingerprint != session.fingerprint:
            raise ServiceError(_codes.BadUserAccessDenied)
        if not session.room().holds(Room(1, len(found.items), found.queued)):
            raise ServiceError(_codes.BadTooManySubscriptions)
        session.publisher.take_over(found)
    found.attend()
    if repeat:
        found.repeat_values()
    return ua.TransferResult(AvailableSequenceNumbers=session.publisher.available(number))
