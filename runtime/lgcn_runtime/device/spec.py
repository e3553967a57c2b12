"""What the device knows of a sensor from the config: no address, port or protocol."""

import math
from dataclasses import dataclass
from pathlib import Path

from lgcn_runtime.base.errors import suggestion
from lgcn_runtime.base.records import Reading
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.subset import without_unused
from lgcn_runtime.storage.contents import Channel
from lgcn_runtime.tables.names import same_unit


@dataclass(frozen=True)
class Running:
    """The plant runs while its signal is strictly between the two limits."""

    above: float
    below: float

    def of(self, reading: Reading) -> Reading:
        """1 or 0, with the signal's quality."""
        if math.isnan(reading.value):
            return reading
        runs = self.above < reading.value < self.below
        return Reading(float(runs), reading.quality, reading.reason)


@dataclass(frozen=True)
class SensorSpec:
    name: str
    model: Path | None
    settings: Settings
    wiring: dict[str, Channel]  # by input
    units: dict[str, str]  # by input, where the config states one
    running: Running | None
    lab_sources: dict[str, str]  # by target with a lab tag: a name for that tag as it is wired
    lab_targets: tuple[str, ...]  # those that the config has a `lab` table for

    @property
    def period(self) -> float:
        return self.settings.period

    def mismatch(self, model: Model) -> str:
        """Why this sensor cannot run the model, or ""."""
        table, model = f"sensors.{self.name}", without_unused(model)
        if lacking := ", ".join(repr(n) for n in model.input_names if n not in self.wiring):
            spare = ", ".join(repr(name) for name in self.wiring if name not in model.input_names)
            others = f" (it has {spare})" if spare else ""
            return f"the model reads {lacking}, which {table}.inputs lacks{others}"
        for variable in model.inputs:
            unit = self.units.get(variable.name, "")
            if unit and variable.unit and not same_unit(unit, variable.unit):
                return (
                    f"the model takes {variable.name!r} in {variable.unit}, "
                    f"but {table}.inputs gives it in {unit}"
                )
        for target in self.lab_targets:
            if target not in model.target_names:
                hint = suggestion(target, model.target_names)
                return f"{table}.lab.{target} is not a target of the model; {hint}"
        return ""
