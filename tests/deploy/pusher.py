"""The client's side of a push, for a process that says when it starts and can then be killed."""

import asyncio
import os

from lgcn_deploy import link
from lgcn_runtime.base.errors import OperationError


def push(home, device, model, pipe):
    os.environ["LGCN_DEPLOY_HOME"] = str(home)

    async def run():
        async with link.connected(device) as call:
            pipe.send("connected")
            pipe.send((await call("Push", "", model, True, False))["outcome"])

    try:
        asyncio.run(run())
    except OperationError as error:
        pipe.send(str(error))
