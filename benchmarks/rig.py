"""The real commands on loopback, for the benchmarks of the device. Linux only."""

import contextlib
import json
import subprocess
from pathlib import Path

from benchmarks import streams
from lgcn_runtime.storage.model_files import save_model
from lgcn_sim.points import POINTS
from lgcn_sim.process import TAGS
from lgcn_trainer.training import train
from tests.support import free_port, started


def mill_model(folder, **options):
    """A model of the simulated mill, saved where `write_config` expects it."""
    stream = streams.mill("normal", seed=0, days=0.1)
    model = train(stream.measured.head(stream.train_rows), **options).model
    save_model(model, folder / "model.msgpack")
    return model


@contextlib.contextmanager
def simulated_plc(*options):
    """Gives its Modbus URL."""
    arguments = "plc", "--no-opcua", "--modbus-port", 0, "--json", *options
    with started("lgcn-sim", *arguments, stdout=subprocess.PIPE) as plc:
        yield json.loads(plc.stdout.readline())["modbus"]


def write_config(folder, state, url, *, opcua, period="1s", speed=1, sensors=1, lab=False, keys=""):
    """Gives the config's path, and the endpoint if there is one."""

    def tag(name):
        point = POINTS[name]
        return f'{{ source = "plc", address = "hr:{point.address}", type = "{point.type}" }}'

    lines = [f'state_dir = "{state}"', f"speed = {speed}", "[sources.plc]", f'url = "{url}"']
    endpoint = opcua and f"opc.tcp://127.0.0.1:{free_port()}"
    if endpoint:
        lines += ["[opcua]", f'endpoint = "{endpoint}"', "anonymous_read = true"]
    for number in range(1, sensors + 1):
        table = f"sensors.Mill{number}"
        lines += [f"[{table}]", 'model = "model.msgpack"', f'period = "{period}"', keys]
        lines += [f"[{table}.inputs]", *(f"{each.name} = {tag(each.name)}" for each in TAGS)]
        if lab:
            lines += [f"[{table}.lab.PS]", f"value = {tag('lab_ps')}"]
            lines += [f"sample_time = {tag('lab_time')}"]
    path = folder / f"{state}.toml"
    path.write_text("\n".join(lines))
    return path, endpoint


def resident(pid="self", field="VmRSS"):
    """MiB, from Linux's account of a process; VmHWM is its peak."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
