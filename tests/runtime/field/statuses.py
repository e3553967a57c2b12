"""As much of a sensor's status as write-back looks at."""

from types import SimpleNamespace

from lgcn_runtime.base.records import Estimate, Variable

PS = Variable("PS", "%", 45.0, 65.0)


def status(value, quality, targets=(PS,), values=None):
    values = values or (value,)
    estimate = Estimate(0.0, values, values, values, quality, "")
    return SimpleNamespace(targets=targets, estimate=estimate)
