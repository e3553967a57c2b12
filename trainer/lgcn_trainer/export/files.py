"""A model file in, the files of an export out."""

from dataclasses import dataclass

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.network.model import Model
from lgcn_trainer.export.languages.names import check_name
from lgcn_trainer.export.languages.to_c import c_files
from lgcn_trainer.export.languages.to_plcopen import plcopen_xml
from lgcn_trainer.export.languages.to_st import function_block, structured_text
from lgcn_trainer.export.limits import check_precision, check_size
from lgcn_trainer.export.sensor.assembly import Estimator, estimator, whole_sensor

_LAB_AGES = (60.0, 90 * 86400.0)  # seconds; the timers are exact for twice as long


@dataclass(frozen=True)
class Export:
    sensor: Estimator
    files: dict[str, bytes]  # by their names


def export(
    model: Model, checksum: str, language: str, name: str, max_lab_age: float | None = None
) -> Export:
    """`language` is c, st, plcopen or onnx. Equal arguments give equal files."""
    check_name(name)
    if not model.used.any():
        raise InputError("the model is a constant: it uses no input, so there is nothing to export")
    if language == "onnx":
        if max_lab_age is not None:
            raise InputError("--max-lab-age does not apply: an ONNX graph takes no lab results")
        require_extra("onnx", "--to onnx")
        from lgcn_trainer.export.languages.to_onnx import onnx_file

        check_precision(model)
        graph = estimator(model, checksum)
        return Export(graph, {f"{name}.onnx": onnx_file(graph, name)})

    if max_lab_age is not None and not _LAB_AGES[0] <= max_lab_age <= _LAB_AGES[1]:
        raise InputError("--max-lab-age must be from 1m to 90d")
    sensor = whole_sensor(model, checksum, max_lab_age)
    check_size(sensor, language)
    check_precision(model)
    if language == "c":
        texts = c_files(sensor, name)
    elif language == "st":
        texts = {f"{name}.st": structured_text(function_block(sensor, name))}
    else:
        texts = {f"{name}.xml": plcopen_xml(function_block(sensor, name))}
    return Export(sensor, {file: text.encode() for file, text in texts.items()})
