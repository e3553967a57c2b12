"""A Debian gateway in a folder, set up by the commands of docs/install.md, with a lab's account."""

import contextlib
import io
import json
import re
import subprocess
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import openpyxl

from lgcn_runtime.storage.model_files import save_model
from tests.deploy.plant import modbus_plant
from tests.platforms.debian import CHECKOUT, bootstrap, check, run
from tests.support import run as command
from tests.support import small_model, wait_until

HOME = "/home/engineer"
CONFIG = "/etc/lightgcnet/config.toml"
LAB = "/var/spool/lightgcnet/lab"
ZONE = ZoneInfo("Europe/Berlin")  # the manual's; the gateway itself is on UTC
PATH = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"


def blocks(heading, language="sh"):
    """The code blocks of one section of the manual."""
    manual = (CHECKOUT / "docs/install.md").read_text()
    section = manual.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```", section, re.M | re.S)


def gateway_archive():
    packages = "--include=python3,python3-venv,systemd,sudo,tzdata"
    return bootstrap("gateway.tar", "--variant=apt", packages)


def as_csv(rows):
    return "".join(f"{when},{value}\n" for when, value in rows).encode()


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


class Gateway:
    def __init__(self, root):
        self.root = root
        self.enter = ["chroot", root]  # what goes before a command to run it there
        root.mkdir()
        run("tar", "--extract", "--numeric-owner", "--file", gateway_archive(), "--directory", root)
        self.path(HOME).mkdir(mode=0o700)
        self.shell("useradd lims")

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def shell(self, script):
        return run(*self.enter, "env", "-i", "-C", HOME, PATH, "bash", "-ec", script)

    def as_lab(self, script, data=b""):
        """What the lab's account prints, or None if it is refused."""
        lims = ["chroot", "--userspec=lims", self.root, "sh", "-c", script]
        done = subprocess.run(lims, input=data, capture_output=True, env={"PATH": PATH[5:]})
        return None if done.returncode else done.stdout.decode()

    @contextlib.contextmanager
    def plant(self):
        """A PLC, with a model and `init`'s config for it, prepared as the manual says."""
        home, heading = self.path(HOME), "Prepare the config and the lab folder"
        state_dir, lab_folder = blocks(heading, "toml")
        self.shell(*blocks(heading))
        save_model(small_model(), home / "model.msgpack")
        config = command("lgcn-runtime", "init", "model.msgpack", cwd=home).stdout
        with modbus_plant([55.0, 60.0]) as port:
            config = re.sub(r"(?m)^state_dir.*\n", state_dir, config).replace(":5020", f":{port}")
            (home / "mill.toml").write_text(f"{config}\n{lab_folder}")
            yield

    def check_lab_sheets(self, runtime):
        """`runtime(*arguments)` runs `lgcn-runtime` beside the service, and gives its output."""

        def sensor():
            return json.loads(runtime("status", CONFIG, "--json"))["sensors"]["Mill1"]

        def after_scan(number):
            return wait_until(lambda: (now := sensor())["scans"] > number and now, 120)

        for name, encode in (("monday.csv", as_csv), ("tuesday.xlsx", as_workbook)):
            before = after_scan(sensor()["scans"] + 2)["targets"]["PS"]["value"]
            sampled, value = int(time.time()), round(before + 0.6, 1)
            local = datetime.fromtimestamp(sampled, ZONE).replace(tzinfo=None)
            self._deliver(name, encode([("Sample time", "PS"), (local, value)]))
            after = after_scan(sensor()["scans"] + 1)["targets"]["PS"]
            lab = after["last_lab"]
            check(
                lab and datetime.fromisoformat(lab["time"]).timestamp() == sampled,
                f"{name}: {local} in {ZONE} is taken as {lab and lab['time']}",
            )
            check(
                before + 0.01 < after["value"] <= value,
                f"{name}: {value} moves the estimate from {before:.2f} to {after['value']:.2f}",
            )
        self._deliver("canteen.csv", b"soup of the day\n", "refused")
        check("healthy" in runtime("health", CONFIG), "the service is healthy")
        check(self.as_lab(f"cat {CONFIG}") is None, "the lab cannot read the config")

    def _deliver(self, name, data, place="done"):
        self.as_lab(f"umask 027; cat > {LAB}/{name}", data)
        wait_until(self.path(f"{LAB}/{place}/{name}").exists, 120)
        check(name in (self.as_lab(f"ls {LAB}/{place}") or ""), f"the lab finds {name} in {place}")
