"""What the demo shows. An OPC UA client measures every figure, as an operator would see it."""

import asyncio
import logging
import math
import time
from dataclasses import dataclass
from typing import Any

from asyncua import Client, ua

from lgcn_runtime.base.errors import OperationError
from lgcn_sim.demo_site import CONFIG, SCAN_SECONDS, SPEED, Site
from lgcn_sim.remote import read_point, set_points

_HOUR = 3600 / SPEED  # seconds
_START_SECONDS = 300.0  # the first start of the OPC UA server is slow on a small machine
_NODES = ("PS", "Reason", "Drift", "ModelVersion")
_CHANGES = {
    "new-ore": "The ore changes: it is harder than any in the training data, with more clay"
}
_MODEL_CHANGES = {
    True: "A retrained model has beaten the live one on new lab results, and takes over.",
    False: "That model did worse after all, so the device has gone back to the former one.",
}
_PATIENCE = 12.0  # plant hours to wait for a retrained model; a plain step needs none


@dataclass(frozen=True)
class _Look:
    estimate: float  # NaN while Bad
    truth: float
    quality: str
    reason: str
    drift: str
    version: int


class _Operator:
    """Watches the runtime's tags beside the simulator's true value."""

    def __init__(self, site: Site, client: Client, namespace: int) -> None:
        self._site, self._client = site, client
        self._nodes = [client.get_node(f"ns={namespace};s=Mill1.{name}") for name in _NODES]
        self._started = time.monotonic()

    async def look(self) -> _Look:
        self._site.check()
        estimate, *others = await self._client.read_attributes(self._nodes)
        truth = read_point(self._site.plc_port, "true_ps")
        status = estimate.StatusCode
        quality = "Good" if status.is_good() else "Bad" if status.is_bad() else "Uncertain"
        value = math.nan if status.is_bad() else estimate.Value.Value
        return _Look(value, truth, quality, *(other.Value.Value for other in others))

    async def watch(self, hours: float, until_version: float = math.inf) -> float:
        """A line each half hour of the plant, and at each change of drift state. Gives the RMSE."""
        print("     hour      PS    true   error  quality    model  drift")
        squares, shown, due = [], None, 0.0
        end = time.monotonic() + hours * _HOUR
        while (now := time.monotonic()) < end:
            look = await self.look()
            error = look.estimate - look.truth
            if not math.isnan(error):
                squares.append(error**2)
            if shown and look.version != shown[1]:
                print(f"    {_MODEL_CHANGES[look.version > shown[1]]}")
            if now >= due or (look.drift, look.version) != shown:
                shown, due = (look.drift, look.version), now + _HOUR / 2
                why = "" if look.quality == "Good" else f" ({look.reason})"
                print(
                    f"    {(now - self._started) / _HOUR:5.1f} {look.estimate:7.2f} "
                    f"{look.truth:7.2f} {error:+7.2f}  {look.quality:10} {look.version:5}  "
                    f"{look.drift}{why}",
                    flush=True,
                )
            if look.version >= until_version:
                break
            await asyncio.sleep(SCAN_SECONDS)
        if not squares:
            raise OperationError(f"the estimate stayed Bad: {look.reason}")
        return math.sqrt(sum(squares) / len(squares))


async def tell(site: Site, scenario: str) -> None:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    _heading("Simulate a week of a grinding circuit, and train on it (the first time compiles)")
    site.run("lgcn-sim history")
    site.run("lgcn-train fit history.csv --lab lab.csv --target PS")

    _heading(f"Start a simulated PLC at {SPEED} times real speed, and the runtime")
    site.start_plc("--seed 2 --lab-every 5m --lab-delay 5m")
    site.start_runtime()
    client = await _connected(site)
    try:
        print(f"     OPC UA: {site.endpoint}, node s=Mill1.PS\n     Status page: {site.page}")
        operator = _Operator(site, client, await client.get_namespace_index("urn:lightgcnet"))
        _heading("Read PS with an OPC UA client, beside the true value")
        before = await operator.watch(2.5)
        _heading(_CHANGES.get(scenario, f"The plant changes: {scenario}"))
        set_points(site.plc_port, scenario=scenario)
        changed = await operator.watch(1.5)
        _heading("The device learns from each lab result, and retrains if that is not enough")
        await operator.watch(_PATIENCE, until_version=2)
        _heading("Afterwards")
        after = await operator.watch(2.5)
    finally:
        await client.disconnect()

    _update(site, scenario)
    _heading("RMSE against the simulated true PS, in percentage points")
    print(f"     before the change       {before:.2f}")
    print(f"     just after the change   {changed:.2f}")
    print(f"     after learning          {after:.2f}")


def _update(site: Site, scenario: str) -> None:
    _heading("An engineer trains on the changed plant, pushes the model, and rolls it back")
    site.run(f"lgcn-sim history --length 3d --scenario {scenario} --seed 1")
    site.run("lgcn-train fit history.csv --lab lab.csv --target PS --out new.msgpack")
    print(f"   $ lgcn-deploy add mill {site.endpoint}")
    fingerprint = site.json(f"lgcn-deploy add mill {site.endpoint}")["fingerprint"]
    site.run(f"lgcn-runtime trust add {CONFIG} {fingerprint} --name engineer --role manage")
    try:
        site.run("lgcn-deploy push new.msgpack")
    except OperationError as refusal:  # the live model has been learning, and may be the better one
        print(f"     {refusal}")
        site.run("lgcn-deploy push new.msgpack --force")
    site.run("lgcn-deploy rollback")
    site.run("lgcn-deploy history --limit 12")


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
