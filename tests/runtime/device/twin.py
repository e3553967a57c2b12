"""Two sensors get the same plant. One is left alone; the other is a device that suffers a seeded
series of everything that people and power supplies do.

At every scan the device equals its twin while nothing that was done should matter. Otherwise it is
right within its interval, or not Good, or no worse off than the twin.

    python -m tests.runtime.device.twin 10000
"""

import argparse
import contextlib
import hashlib
import logging
import math
import random
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import LabResult, Quality, Reading
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.learning.versions import LearningState, Version
from tests.runtime.device.site import DAY, HOUR, NOISE, Plant, Site, model_file, no_room

TARGETS = ("y", "z")
HISTORIES = ((), (110.0,), (170.0, 290.0))
OPERATIONS = 12
WRONG = 8 * NOISE  # beyond twice the half interval; the plant's steps are 30 times the noise
TO_RELEARN = 5  # results
EDITS = (
    {"name": "Mill2"},
    {"unit": 2},
    {"first": ", scale = 2"},
    {"first": ", scale = 0.5"},
    {"inputs": ["x0", "x1", "typo"]},
    {"keys": "learning = 'off'"},
    {"rest": "[sensors.Mill1.lab.y]\nrange = [0, 40]"},
)


class Series:
    def __init__(self, site, seed):
        self.rng, self.site, self.plant = random.Random(seed), site, site.plant
        first = LearningState(Version(1, model_file(**site.options)), 1)
        self.twin = Sensor(site.config.sensors["Mill1"].settings, first)
        self.done = []
        self.equal = True  # nothing that was done should matter
        self.withheld = []  # true results that the twin has had, and the device not yet
        self.sent = []
        self.excused = dict.fromkeys(TARGETS, 0)  # results for which a person has accepted errors
        self.edit, self.unknowable = {}, False

    def run(self):
        self.site.start()
        self.scans(7)
        self.step()
        names = [name for name in vars(Series) if name.startswith("do_")]
        for name in self.rng.choices(names, k=OPERATIONS):
            self.done.append(name)
            getattr(self, name)()
            self.scans(self.rng.choice((1, 1, 3)))

    def scans(self, count):
        for _ in range(count):
            self.plant.advance()
            self.site.scan(self.reads)
            self.twin.scan(self.plant.time, [Reading(x) for x in self.plant.inputs])
            for index, target in enumerate(TARGETS):
                self.check(index, target)

    def reads(self, x0, *others):
        return x0 * float(self.edit.get("first", "1").split("=")[-1]), *others

    def check(self, index, target):
        shown, twin = self.site.shown(target), self.twin.estimate
        value, reason = twin.values[index], twin.reasons[index]
        said = f"{target}: {shown}, twin {value:.3f} {reason.text}; after {self.done}"
        if self.equal and not self.withheld:
            assert math.isclose(shown.value, value, abs_tol=0.01), said
            assert shown.good == (reason.quality is Quality.GOOD), said
        elif shown.good and not (self.excused[target] or self.unknowable or "first" in self.edit):
            twins_error = abs(value - shown.truth) * (reason.quality is Quality.GOOD)
            assert abs(shown.value - shown.truth) <= 2 * shown.half + WRONG + twins_error, said

    def sample(self, target=None):
        """A result by the device's clock, which the twin is given at once."""
        self.scans(1)
        result = self.plant.sample(target or self.rng.choice(TARGETS))
        self.twin.learn([result], self.plant.time)
        return replace(result, time=self.site.now)

    def send(self, *results, who="lab"):
        with contextlib.suppress(*[OperationError][: self.site.disk is no_room]):
            if "repeated" not in self.site.send(results, who) and not self.edit:
                for result in results:
                    self.excused[result.target] = max(self.excused[result.target] - 1, 0)
            self.sent += results

    def step(self):
        """The plant changes, and the lab shows it. Until its second result nobody can know."""
        target = self.rng.choice(TARGETS)
        self.plant.offsets[target] += -6.0 if self.plant.offsets[target] > 0 else 6.0
        for count in range(self.rng.choice((2, 3, 8))):
            self.unknowable = count < 2
            self.send(self.sample(target))
        self.unknowable = False

    def both(self, state):
        if self.equal:
            self.twin.switch(state)

    def do_results(self):
        for _ in range(self.rng.randint(1, 4)):
            self.send(self.sample())

    def do_step(self):
        self.do_deliver()
        self.step()

    def do_late(self):
        for _ in range(self.rng.randint(1, 3)):
            self.withheld.append(self.sample())
        self.send(self.sample())
        self.do_deliver() if self.rng.random() < 0.5 else self.scans(1)

    def do_deliver(self):
        self.rng.shuffle(self.withheld)
        while self.withheld:
            self.send(self.withheld.pop())

    def do_bulk(self):
        for _ in range(self.rng.randint(5, 12)):
            self.withheld.append(self.sample())
        sheet, self.withheld = self.withheld, []
        self.send(*sheet, who="lab folder")

    def do_repeat(self):
        self.send(*self.sent[-self.rng.randint(1, 20) :], who="lab folder")

    def do_mistype(self):
        result = self.sample()
        self.send(replace(result, value=self.rng.choice((10, 0.1, 1.02)) * result.value))
        self.withheld.append(result)
        self.scans(self.rng.randint(0, 2))
        self.do_deliver()

    def do_junk(self):
        """At times that the clock has never shown, however it was set: those would find a scan."""
        times = [self.site.now + sign * 200 * DAY + n for sign in (1, -1) for n in range(30)]
        odd = [LabResult("y", when, 50.0) for when in (*times, math.nan, 1e300)]
        with contextlib.suppress(OperationError):
            self.site.send([*odd, LabResult("z", self.site.now - 1.5, math.inf)], "lab folder")

    def do_restart(self):
        self.restart()

    def restart(self, **config):
        self.equal &= self.site.disk is not no_room
        self.site.restart(**config)

    def do_long_stop(self):
        self.site.stop()
        self.plant.advance(self.rng.choice((HOUR, 9 * DAY)))
        self.restart()

    def do_kill(self):
        """The folder as it is before one of the statements that save a result or a push."""
        site, state = self.site, self.site.folder / "state"
        if site.disk is no_room:
            return
        result, image, left = self.sample(), site.folder / "image", self.rng.randrange(14)
        if self.rng.random() < 0.7:
            site.wait(site.device.save())
        else:
            self.equal = False  # the last scans go with it

        def count(statement):
            nonlocal left
            if not left:
                shutil.copytree(state, image)
            left -= 1

        site.device._store.database.connection.set_trace_callback(count)
        if pushing := self.rng.random() < 0.3:
            self.equal = False
            site.push(bias=self.rng.choice((0.01, 0.02)))
        site.send([result])
        site.device._store.database.connection.set_trace_callback(None)
        site.stop()
        if image.exists():
            shutil.rmtree(state)
            image.rename(state)
        site.start()
        if self.equal or not (pushing or image.exists()):
            self.send(result)  # it was not acknowledged, so the lab sends it again

    def do_clock(self):
        self.do_deliver()
        self.sent.clear()
        by = self.rng.choice((-8 * HOUR, -600.0, 30.0, 8 * HOUR, 400 * DAY))
        # Set while it is stopped or has just started, the clock looks like a gap.
        self.equal &= self.rng.random() < 0.7
        self.scans(11 if self.equal else 0)
        self.site.set_clock(by)
        if not self.equal and self.rng.random() < 0.5:
            self.restart()

    def do_push(self):
        self.do_deliver()
        model = {"history": self.rng.choice(HISTORIES), "bias": self.rng.choice((0.0, 0.1, 4.0))}
        model["inputs"] = self.rng.choice((2, 3))
        # With the lab's last word forgotten or lost, a forced model is taken at the engineer's.
        if model["bias"] > 1:
            self.excused = dict.fromkeys(TARGETS, TO_RELEARN)
        self.change(lambda: self.site.push(**model))

    def do_rollback(self):
        self.do_deliver()
        self.change(lambda: self.site.wait(self.site.device.rollback("", who="engineer")))

    def change(self, request):
        self.scans(1)
        before = self.site.runner.sensor.state.live
        with contextlib.suppress(InputError, *[OperationError][: self.site.disk is no_room]):
            request()
        if (state := self.site.runner.sensor.state).live is not before:
            self.both(state)
            self.scans(10)

    def do_forget(self):
        since = self.rng.choice((None, self.site.now - 300))
        with contextlib.suppress(*[OperationError][: self.site.disk is no_room]):
            self.site.wait(self.site.device.forget("", who="engineer", since=since))
        self.do_deliver()
        self.equal, self.excused, self.sent = False, dict.fromkeys(TARGETS, TO_RELEARN), []

    def do_look(self):
        """With the service running, or stopped and with any slip in the config."""
        site, stopped = self.site, self.rng.random() < 0.5
        if stopped:
            site.stop()
            site.configure(**self.rng.choice(EDITS))
        before = self.stored()
        device = site.start(read_only=True).device if stopped else site.device
        for job in (device.history(""), device.samples_csv(""), device.live_model("")):
            site.wait(job)
        site.push(dry_run=True, history=(self.rng.choice((200.0, 400.0, 500.0)),))
        if stopped:
            site.stop()
        assert self.stored() == before, self.done
        if stopped:
            self.restart(**{"unit": 1} | self.edit)

    def stored(self):
        files = sorted((self.site.folder / "state").iterdir())
        return [(path.name, hashlib.sha256(path.read_bytes()).digest()) for path in files]

    def do_edit(self):
        """A change of the config, under which the plant may go on, and its undoing."""
        self.do_deliver()
        self.edit = self.rng.choice(EDITS)
        self.done.append(self.edit)
        self.restart(**self.edit)
        if self.rng.random() < 0.6:
            self.equal = False
            self.scans(2)
            self.rng.choice((self.do_bulk, self.step, self.do_restart))()
            self.scans(2)
        self.edit = {}
        self.restart(unit=1)

    def do_full_disk(self):
        self.do_deliver()
        self.site.wait(self.site.device.save())
        self.site.disk = no_room
        self.rng.choice((self.do_results, self.step, self.do_push, self.do_forget))()
        if self.rng.random() < 0.5:
            self.restart()
            self.scans(2)
        self.site.disk = contextlib.nullcontext

    def do_damage(self):
        self.do_deliver()
        running, path = self.rng.random() < 0.3, self.site.folder / "state/state.db"
        if not running:
            self.site.stop()
            self.equal = False
        data = bytearray(path.read_bytes())
        place = self.rng.randrange(len(data))
        if running:
            path.unlink() if place % 2 else path.write_bytes(b"")
            self.site.wait(self.site.device.save())
        else:
            data[place : place + 64 if self.rng.random() < 0.5 else None] = b"\xaa" * 64
            path.write_bytes(data)
        self.restart()


def run_series(seed):
    parent = "/dev/shm" if Path("/dev/shm").is_dir() else None  # flushing takes no time there
    history = HISTORIES[seed % len(HISTORIES)]
    with (
        tempfile.TemporaryDirectory(dir=parent) as folder,
        Site(Path(folder), Plant(seed, inputs=3), targets=TARGETS, history=history) as site,
    ):
        Series(site, seed).run()


def failure_of(seed):
    logging.disable()
    try:
        run_series(seed)
    except Exception as error:
        return f"series {seed}: {error!r}"
    return ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    failures = 0
    with ProcessPoolExecutor(args.jobs) as pool:
        for failure in pool.map(
            failure_of, range(args.first, args.first + args.series), chunksize=20
        ):
            if failure:
                failures += 1
                print(failure, flush=True)
    print(f"{args.series - failures} passed, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
