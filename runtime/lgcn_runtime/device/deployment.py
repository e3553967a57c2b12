"""Decides a push or a rollback. It changes nothing: the device saves the version, then switches."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.device.comparison import Comparison, compare
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.learning.learner import Learner
from lgcn_runtime.learning.versions import Version
from lgcn_runtime.network.model import Model
from lgcn_runtime.tables.names import same_unit


def decide_push(
    config: SensorSpec, learner: Learner, data: bytes, who: str, *, force: bool, dry_run: bool
) -> tuple[Version | None, dict[str, Any]]:
    """The version to switch to, if any, and the report."""
    live = learner.state.live
    current = live.number if live else 0
    model = Version(0, data).model
    _require_fit(config, model, live)

    def report(outcome: str, number: int, text: str, found: Comparison | None) -> dict[str, Any]:
        return {
            "sensor": config.name,
            "outcome": outcome,
            "version": number,
            "message": f"{config.name}: {text}",
            "comparison": asdict(found) if found else {},
        }

    checksum = Version(0, data).checksum
    if live and checksum == live.checksum:
        text = f"this model is already live as version {current}; nothing changed"
        return None, report("unchanged", current, text, None)
    if live and checksum == live.trained_checksum and not force:
        text = f"live version {current} was learned from this model; --force starts again from it"
        return None, report("unchanged", current, text, None)

    found = compare(learner, model)
    objections = "; ".join(found.objections)
    if objections and not force:
        text = f"refused, because {objections}. Version {current} stays live; --force overrides"
        return None, report("refused", current, text, found)
    note = f"forced, although {objections}" if objections else _summary(found)
    if dry_run:
        return None, report("would switch", current, f"would switch ({note})", found)
    number = learner.state.last_number + 1
    version = Version(number, data, time.time(), "pushed", who, note, current)
    return version, report("switched", number, f"version {number} is live ({note})", found)


def decide_rollback(
    config: SensorSpec, live: Version | None, kept: Sequence[Version], to: int | None
) -> Version:
    if not live:
        raise InputError(f"{config.name} has no model yet")
    number = live.parent if to is None else to
    if to is None and not number:
        raise InputError(f"{config.name} has no version before {live.number} to go back to")
    for version in kept:
        if version.number == number:
            _require_fit(config, version.model, live)
            return version
    numbers = ", ".join(str(version.number) for version in kept)
    raise InputError(f"{config.name} does not have version {number}; it has {numbers}")


def _require_fit(config: SensorSpec, model: Model, live: Version | None) -> None:
    """A mismatch cannot be forced: it would publish another quantity under the same tag."""
    if problem := config.mismatch(model):
        raise ModelError(problem)
    if not live:
        return
    if model.target_names != live.model.target_names:
        raise ModelError(
            f"the model estimates {', '.join(model.target_names)}, but {config.name} publishes "
            f"{', '.join(live.model.target_names)}; another quantity needs a sensor of its own"
        )
    # Where the config states an input's unit, that has the last word.
    unstated = [variable for variable in live.model.inputs if variable.name not in config.units]
    known = {variable.name: variable.unit for variable in (*unstated, *live.model.targets)}
    for variable in (*model.inputs, *model.targets):
        unit = known.get(variable.name)
        if unit and variable.unit and not same_unit(unit, variable.unit):
            raise ModelError(
                f"the model has {variable.name!r} in {variable.unit}, but the live one has it in "
                f"{unit}; train with the same units"
            )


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
