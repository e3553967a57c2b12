"""A device that takes lab results as fast as it can, for a test to kill."""

import asyncio
import itertools

from lgcn_runtime.base.records import LabResult, Reading
from lgcn_runtime.service.config import load_config
from lgcn_runtime.service.runtime import opened
from tests.runtime.rig import bent


def acknowledge_for_ever(path, first_time, pipe):
    async def work():
        async with opened(load_config(path)) as device:
            for n in itertools.count():
                now, a, b = first_time + 60.0 * n, 5.0 + n * 37 % 90, 5.0 + n * 53 % 89
                device.runners["Mill1"].scan(now, [Reading(a), Reading(b)])
                await device.lab("", LabResult("PS", now, bent(a, b)), who="test")
                pipe.send((now, bent(a, b)))

    asyncio.run(work())
