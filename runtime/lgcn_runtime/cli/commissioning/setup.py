"""What `check` finds without asking the plant. It changes nothing on disk."""

import asyncio
import os
from collections.abc import Mapping

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.cli.admin.local_client import stored_problems
from lgcn_runtime.labs.access import folder_problem
from lgcn_runtime.network.model import Model
from lgcn_runtime.service.config import Config

_USUAL_STEP = 10.0  # plant seconds between rows, for a model that was trained without times
_SHORTEST_ADVISED = 0.05  # s; a scan cannot be relied on to end sooner
_SLACK = 1.5
_PATIENCE = 20.0  # s for a running service to answer


async def examine_setup(
    config: Config, models: Mapping[str, Model | None]
) -> tuple[list[str], list[str]]:
    """Problems, which fail the check, and warnings."""
    folders = {
        name: problem
        for name, sensor in config.sensors.items()
        if sensor.lab_folder and (problem := folder_problem(sensor.lab_folder.path))
    }
    problems = [f"sensors.{name}.lab_folder: {problem}" for name, problem in folders.items()]
    warnings = _warnings(config, models)
    try:
        if os.path.exists(config.state_dir):
            stored = await asyncio.wait_for(stored_problems(config), _PATIENCE)
            problems += [each for each in stored if not each.endswith(tuple(folders.values()))]
    except InputError as error:
        problems.append(str(error))
    except (OperationError, OSError) as error:  # it may be another account's
        warnings.append(f"what has been learned was not examined: {str(error) or 'no answer'}")
    return problems, warnings


def _warnings(config: Config, models: Mapping[str, Model | None]) -> list[str]:
    warnings = []
    for name, sensor in config.sensors.items():
        speed, model = sensor.settings.speed, models[name]
        step = model.period if model and model.period else _USUAL_STEP
        advised = max(step / speed, _SHORTEST_ADVISED)
        if speed > 1 and sensor.period > _SLACK * advised:
            warnings.append(
                f"sensors.{name}.period does not follow speed = {speed:g}: the plant moves on by "
                f"{format_duration(sensor.period * speed)} between scans; "
                f'write period = "{format_duration(advised)}"'
            )
        folder = sensor.lab_folder.path if sensor.lab_folder else None
        if folder and not os.path.exists(folder) and not folder_problem(folder):
            warnings.append(
                f"sensors.{name}.lab_folder: {folder} does not exist yet; "
                "the service will make it, for its own account alone"
            )
    return warnings
