"""The simulated PLC's register list and node list, and the faults that it can show."""

from enum import StrEnum
from typing import NamedTuple

from lgcn_sim.process import SCENARIOS, SET_POINTS, TAGS

NAMESPACE = "urn:example:mill"
SERVICE_UNIT = 247  # a Modbus unit that no fault touches, so that a fault can be ended
SCRATCH = range(100, 200)  # holding registers that keep whatever is written, for write-back


class Fault(StrEnum):
    """The PLC numbers these by position, so new ones go at the end."""

    NONE = "none"
    SILENCE = "silence"
    DROP = "drop"
    LATE = "late"
    SHORT = "short"
    EXCEPTION = "exception"
    HOLES = "holes"
    NAN = "nan"
    FROZEN = "frozen"
    RESTART = "restart"
    RENUMBER = "renumber"
    RESTAMP = "restamp"
    ECHO = "echo"
    NOISE = "noise"
    ONE_CONNECTION = "one-connection"
    SLOW_START = "slow-start"
    PAUSE = "pause"
    GARBLED_HOLES = "garbled-holes"
    SILENT_HOLES = "silent-holes"
    SMALL_READS = "small-reads"
    SINGLE_WRITES = "single-writes"
    UNIT_ZERO = "unit-zero"
    LAZY = "lazy"
    SUSPENDED = "suspended"
    NO_DATA = "no-data"
    CLOCK = "clock"
    CLAMP = "clamp"


class Point(NamedTuple):
    name: str
    address: int  # of its first holding register
    type: str = "float32"
    choices: tuple[str, ...] = ()  # the names of its values, where it selects one
    is_time: bool = False  # seconds since 1970
    node_name: str = ""

    @property
    def node(self) -> str:
        """`true_ps` is node `TruePS`."""
        words = self.name.split("_")
        return self.node_name or "".join(
            word.upper() if word in ("ps", "sp") else word.title() for word in words
        )


POINTS = {
    point.name: point
    for point in (
        *(Point(tag.name, 2 * position) for position, tag in enumerate(TAGS)),
        Point("lab_ps", 20),
        Point("lab_time", 22, "float64", is_time=True),
        Point("true_ps", 40),
        Point("plant_hours", 42),
        Point("running", 44, "uint16"),
        Point("interlock", 45, "uint16"),
        *(Point(each.name, 60 + 2 * position) for position, each in enumerate(SET_POINTS)),
        Point("scenario", 80, "uint16", tuple(SCENARIOS)),
        Point("fault", 81, "uint16", tuple(Fault)),
    )
}
WRITABLE = (*(each.name for each in SET_POINTS), "scenario", "fault")
