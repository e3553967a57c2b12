"""As much of a sensor's status as write-back looks at."""

from types import SimpleNamespace

from lgcn_runtime.base.records import Estimate, Reason, Variable

PS = Variable("PS", "%", 45.0, 65.0)


def status(value, quality, targets=(PS,), values=None, qualities=()):
    values = values or (value,)
    reasons = tuple(Reason(each, 0, "") for each in qualities)
    estimate = Estimate(0.0, values, values, values, quality, "", reasons=reasons)
    return SimpleNamespace(targets=targets, estimate=estimate)
