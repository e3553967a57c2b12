"""What the demo shows. An OPC UA client measures every figure, as an operator would see it.

The story runs by the plant's own clock, and all that takes a while is done before the plant starts.
So a slow computer sees the same plant and the same lab results, and only the scans fall otherwise.
"""

import asyncio
import logging
import math
import time
from typing import Any

from asyncua import Client, ua

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Drift
from lgcn_sim.demo_site import CONFIG, SCAN_SECONDS, SPEED, Site
from lgcn_sim.remote import read_point

# Plant hours. A push is judged on the last 50 lab results, which by the end are all from after
# the change.
_CHANGE, _SETTLING, _SETTLED, _END = 2.0, 3.0, 5.0, 8.0
_ROW_EVERY = 0.5
_START_SECONDS = 300.0  # the first start of the OPC UA server is slow on a small machine
_CHANGES = {
    "new-ore": "The ore changes: it is harder than any in the training data, with more clay"
}
_DRIFT_BEGINS = "The lab disagrees with the estimate, so the tag is Uncertain while it learns."
_DRIFT_ENDS = "The estimate agrees with the lab again."


class _Operator:
    """Watches the runtime's tags beside the simulator's true value."""

    def __init__(self, site: Site, client: Client, namespace: int) -> None:
        self._site, self._client = site, client
        *self._nodes, self._drift = (
            client.get_node(f"ns={namespace};s=Mill1.{name}")
            for name in ("PS", "Reason", "ModelVersion", "Drift")
        )
        self._drifting = False
        self._next_row = _ROW_EVERY
        self._errors: list[tuple[float, float]] = []  # by plant hour

    async def subscribe(self) -> None:
        """A drift may be over between two looks."""
        subscription = await self._client.create_subscription(1000 * SCAN_SECONDS, self)
        await subscription.subscribe_data_change(self._drift, queuesize=100, sampling_interval=0)

    def datachange_notification(self, _node: object, drift: str, _data: object) -> None:
        if (drift == Drift.DRIFTING.value) != self._drifting:
            self._drifting = not self._drifting
            print(f"     {_DRIFT_BEGINS if self._drifting else _DRIFT_ENDS}", flush=True)

    async def watch(self, until: float) -> None:
        print("     hour      PS    true   error  model  quality", flush=True)
        while self._next_row <= until:
            await asyncio.sleep(SCAN_SECONDS)
            self._site.check()
            estimate, reason, version = await self._client.read_attributes(self._nodes)
            truth, hour = (read_point(self._site.plc_port, n) for n in ("true_ps", "plant_hours"))
            status = estimate.StatusCode
            value = math.nan if status.is_bad() else estimate.Value.Value
            self._errors.append((hour, value - truth))
            if hour >= self._next_row:
                quality = "Good" if status.is_good() else "Bad" if status.is_bad() else "Uncertain"
                why = "" if status.is_good() else f": {reason.Value.Value}"
                print(
                    f"    {self._next_row:5.1f} {value:7.1f} {truth:7.1f} {value - truth:+7.1f} "
                    f"{version.Value.Value:6}  {quality}{why}",
                    flush=True,
                )
                self._next_row += _ROW_EVERY

    def typical_error(self, start: float, end: float) -> str:
        squares = [e**2 for hour, e in self._errors if start <= hour < end and not math.isnan(e)]
        return f"{math.sqrt(sum(squares) / len(squares)):.1f}" if squares else "no estimate"


async def tell(site: Site, scenario: str) -> None:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    _train(site, scenario)
    _heading("Start the runtime, and let this computer manage it")
    site.start_runtime()
    client = await _connected(site)
    try:
        namespace = await client.get_namespace_index("urn:lightgcnet")
        print(f"     OPC UA: {site.endpoint}, node ns={namespace};s=Mill1.PS")
        print(f"     Status page: {site.page}")
        await asyncio.to_thread(_enrol, site)
        operator = _Operator(site, client, namespace)
        await operator.subscribe()

        _heading(f"Run the mill at {SPEED} times real speed, and read PS beside its true value")
        site.start_plc(
            f"--seed 7 --lab-every 5m --lab-delay 5m --scenario {scenario} "
            f"--scenario-at {_CHANGE:g}h"
        )
        await operator.watch(_CHANGE)
        _heading(_CHANGES.get(scenario, f"The plant changes: {scenario}"))
        await operator.watch(_END)
    finally:
        await client.disconnect()

    _push(site)
    _heading("Typical error (RMSE) against the simulated true PS, in percentage points")
    print(f"     before the change       {operator.typical_error(_ROW_EVERY, _CHANGE)}")
    print(f"     in the hour after it    {operator.typical_error(_CHANGE, _SETTLING)}")
    print(f"     after learning          {operator.typical_error(_SETTLED, _END)}")


def _train(site: Site, scenario: str) -> None:
    _heading("Simulate a week of a grinding circuit, and train on it (the first time compiles)")
    site.run("lgcn-sim history")
    site.run("lgcn-train fit history.csv --lab lab.csv --target PS")
    _heading(f"Keep a second model ready, from a week of {scenario} with more lab samples")
    site.run(f"lgcn-sim history --scenario {scenario} --seed 1 --lab-every 10m")
    site.run("lgcn-train fit history.csv --lab lab.csv --target PS --out new.msgpack")


def _enrol(site: Site) -> None:
    print(f"   $ lgcn-deploy add mill {site.endpoint}")
    fingerprint = site.json(f"lgcn-deploy add mill {site.endpoint}")["fingerprint"]
    site.run(f"lgcn-runtime trust add {CONFIG} {fingerprint} --name engineer --role manage")


def _push(site: Site) -> None:
    _heading("An engineer pushes the second model. The device first tries it on recent lab results")
    try:
        site.run("lgcn-deploy push new.msgpack")
    except OperationError as error:  # in another scenario, the live model may be the better one
        if "refused" not in str(error):
            raise
        print(f"     {error}")
    else:
        _heading("A push can be taken back, and the history says who did what")
        site.run("lgcn-deploy rollback")
    site.run("lgcn-deploy history --limit 6")


async def _connected(site: Site) -> Any:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        site.check()
        client = Client(site.endpoint, timeout=30, watchdog_intervall=30)
        try:
            await client.connect()
        except (OSError, ua.UaError):
            await asyncio.sleep(0.2)
        else:
            return client
    raise OperationError(f"the runtime did not answer on {site.endpoint}")


def _heading(text: str) -> None:
    print(f"\n{text}", flush=True)
