"""`lgcn-train export`: a model as a whole sensor for a controller."""

import argparse

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import read_limited, write_whole
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, model_checksum
from lgcn_runtime.storage.model_files import load_model
from lgcn_trainer.commands.output import say
from lgcn_trainer.export.files import export
from lgcn_trainer.export.limits import size_of
from lgcn_trainer.export.program import Place
from lgcn_trainer.export.sensor.assembly import Calculation


def run(args: argparse.Namespace) -> None:
    model = load_model(args.model)
    checksum = model_checksum(read_limited(args.model, MAX_FILE_BYTES))
    done = export(model, checksum, args.to, args.name, args.max_lab_age)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {args.out} cannot be a folder: {error.strerror}") from None
    for name, data in done.files.items():
        write_whole(args.out / name, data)
        say(f"Wrote {args.out / name}")

    say(f"- Model checksum {checksum}")
    sensor = done.sensor
    if unused := [
        name for name, used in zip(model.input_names, model.used, strict=True) if not used
    ]:
        say(f"- No estimate depends on {', '.join(unused)}.")
    if model.running:
        say(f"- It is Bad unless {model.running}.")
    if not isinstance(sensor, Calculation):
        say("- The graph takes no lab results and notices no frozen or off-pattern input.")
        return
    say(
        f"- {size_of(sensor, Place.TABLE):,} bytes of numbers and "
        f"{size_of(sensor, Place.STATE, Place.SHOWN, Place.RETAINED):,} of state, of which "
        f"{size_of(sensor, Place.RETAINED):,} are to be retained over a power cut."
    )
    say(
        f"- It corrects its bias from lab results up to {format_duration(sensor.max_lab_age)} old "
        "(--max-lab-age). It does not retrain."
    )
