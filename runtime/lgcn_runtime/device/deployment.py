"""Decides which model goes live: at a start, a push, a rollback or a `forget`.

It changes nothing. Every way passes `require_fit`, and ends in `Sensor.switch` or a new `Sensor`.
"""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.base.files import read_limited
from lgcn_runtime.base.text import one_line, storable
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.learning.comparison import Comparison
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, model_checksum
from lgcn_runtime.tables.names import same_unit

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gate:
    """What a model must fit, whichever way it comes."""

    config: SensorSpec
    channels: Mapping[str, str]  # by input
    units: Mapping[str, str]  # those that the sensor's targets have had

    def misfit(self, version: Version) -> str:
        if problem := self.config.mismatch(version.model):
            return problem
        other = f"version {version.number} was learned while an input had another tag or scaling"
        return "" if version.holds_for(self.channels) else other


def require_fit(gate: Gate, version: Version, live: Version | None) -> None:
    """A mismatch cannot be forced: it would publish another quantity under the same tag."""
    config, model = gate.config, version.model
    if problem := gate.misfit(version):
        raise ModelError(problem)
    if not live:
        return
    published = live.model.target_names
    if model.target_names != published and set(config.lab_targets) <= set(published):
        raise ModelError(
            f"the model estimates {', '.join(model.target_names)}, but {config.name} publishes "
            f"{', '.join(published)}; another quantity needs a sensor of its own"
        )
    # Where the config states an input's unit, that has the last word.
    known = {each.name: each.unit for each in live.model.inputs if each.name not in config.units}
    known |= gate.units
    for variable in (*model.inputs, *model.targets):
        unit = known.get(variable.name)
        if unit and variable.unit and not same_unit(unit, variable.unit):
            raise ModelError(
                f"the model has {variable.name!r} in {variable.unit}, but the live one has it in "
                f"{unit}; train with the same units"
            )


def decide_start(
    gate: Gate, state: LearningState, kept: Sequence[Version]
) -> tuple[LearningState, str]:
    """The state to start from, and why if another version is live in it.

    The config's model file is read only if no stored model fits. The one that it displaces is
    remembered, so that a slip in the config costs nothing once it is undone.
    """
    config, live, displaced, path = gate.config, state.live, state.displaced, gate.config.model
    misfit = gate.misfit(live) if live else ""
    if displaced and (misfit or state.standing_in) and not gate.misfit(displaced):
        back = LearningState(displaced, state.last_number, displaced=live if misfit else None)
        return back, "the config fits it again"
    displaced = displaced if state.standing_in else live
    if live and misfit and (trained := _trained(live, kept)) and not gate.misfit(trained):
        back = LearningState(trained, state.last_number, displaced=displaced, standing_in=True)
        return back, misfit
    if live and not misfit:
        if path and _changed_since(path, live):
            text = f"{config.name}: {path.name} is newer than live version {live.number}"
            _log.warning(one_line(f"{text}, but only a first start reads it; push it to use it"))
        return replace(state, trial=None) if state.trial and gate.misfit(
            state.trial.rival
        ) else state, ""
    if not path:
        if misfit:
            raise InputError(f"{misfit}; restore that, or name a model file that fits")
        return state, ""
    data, note = read_limited(path, MAX_FILE_BYTES), storable(f"from {path.name}")
    parent = live.number if live else 0
    version = Version(state.last_number + 1, data, time.time(), note=note, parent=parent)
    try:
        require_fit(gate, version, live)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    older = next((each for each in kept if each.data == data), None)
    if live:
        note += f", since version {live.number} does not fit the config: {misfit}"
    new = LearningState(older or version, state.last_number + (not older))
    # Only a file that has come since is taken to be meant; any other stands in during a slip.
    standing_in = bool(live and (older or path.stat().st_mtime <= live.time))
    return replace(new, displaced=displaced, standing_in=standing_in), note


def decide_push(
    gate: Gate, sensor: Sensor, pushed: Version, *, force: bool, dry_run: bool
) -> tuple[Version | None, dict[str, Any]]:
    """The version to switch to, if any, and the report."""
    config, live = gate.config, sensor.state.live
    current = live.number if live else 0
    require_fit(gate, pushed, live)

    def report(outcome: str, number: int, text: str, found: Comparison | None) -> dict[str, Any]:
        return {
            "sensor": config.name,
            "outcome": outcome,
            "version": number,
            "message": f"{config.name}: {text}",
            "comparison": asdict(found) if found else {},
        }

    if live and pushed.checksum == live.checksum:
        text = f"this model is already live as version {current}; nothing changed"
        return None, report("unchanged", current, text, None)
    if live and pushed.checksum == live.trained_checksum and not force:
        text = f"live version {current} was learned from this model; --force starts again from it"
        return None, report("unchanged", current, text, None)

    found = sensor.compare(pushed)
    objections = "; ".join(found.objections)
    if objections and not force:
        text = f"refused, because {objections}. Version {current} stays live; --force overrides"
        return None, report("refused", current, text, found)
    note = f"forced, although {objections}" if objections else _summary(found)
    if dry_run:
        return None, report("would switch", current, f"would switch ({note})", found)
    number = sensor.state.last_number + 1
    version = replace(pushed, number=number, note=note, parent=current)
    return version, report("switched", number, f"version {number} is live ({note})", found)


def decide_rollback(gate: Gate, live: Version, kept: Sequence[Version], to: int | None) -> Version:
    config, number = gate.config, live.parent if to is None else to
    if to is None and not number:
        raise InputError(f"{config.name} has no version before {live.number} to go back to")
    for version in kept:
        if version.number == number:
            require_fit(gate, version, live)
            return version
    numbers = ", ".join(str(version.number) for version in kept)
    raise InputError(f"{config.name} does not have version {number}; it has {numbers}")


def decide_forget(live: Version, kept: Sequence[Version], since: float | None) -> Version:
    """The newest of the live version and its forebears that holds nothing learned since then."""
    by_number = {version.number: version for version in kept}
    while live.origin == "learned" and (since is None or live.time >= since):
        if not (parent := by_number.get(live.parent) or _trained(live, kept)):
            raise InputError(
                f"the trained model behind version {live.number} is no longer kept; "
                "push it with --force, and then forget"
            )
        live = parent
    return live


def _trained(live: Version, kept: Sequence[Version]) -> Version | None:
    return next((each for each in reversed(kept) if each.checksum == live.trained_checksum), None)


def _changed_since(path: Path, live: Version) -> bool:
    try:
        newer = path.stat().st_mtime > live.time
        return newer and model_checksum(read_limited(path, MAX_FILE_BYTES)) != live.trained_checksum
    except (OSError, InputError):
        return False


def _summary(found: Comparison) -> str:
    parts = []
    for name, each in found.targets.items():
        if each.new_rmse is not None and each.live_rmse is not None:
            parts.append(
                f"{name}: RMSE {each.new_rmse:.3g} against the live model's {each.live_rmse:.3g} "
                f"on {each.lab_results} lab results"
            )
        else:
            parts.append(f"{name}: no lab results to compare on")
        if each.difference is not None:
            parts[-1] += f", estimates differ by {each.difference:.3g} on {found.scans} scans"
    return "; ".join(parts) or "the first model"
