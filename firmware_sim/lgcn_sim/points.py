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


class Point(NamedTuple):
    name: str
    address: int  # of its first holding register
    type: str = "float32"
    choices: tuple[str, ...] = ()  # the names of its values, where it selects one

    @property
    def node(self) -> str:
        """`true_ps` is node `TruePS`."""
        words = self.name.split("_")
        return "".join(word.upper() if word in ("ps", "sp") else word.title() for word in words)


POINTS = {
    point.name: point
    for point in (
        *(Point(tag.name, 2 * position) for position, tag in enumerate(TAGS)),
        Point("lab_ps", 20),
        Point("lab_time", 22, "float64"),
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
