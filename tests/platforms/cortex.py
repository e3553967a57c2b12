"""`make test-cortex`: the exported C on an emulated Cortex-M4, and under clang.

It needs Debian and root, and installs the compilers and QEMU if they are missing.
"""

import re
import tempfile
from pathlib import Path

from benchmarks import streams
from lgcn_trainer.training import train
from tests.platforms.debian import check, install, run
from tests.trainer.export import rig

PROCESSOR = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
GCC = ["arm-none-eabi-gcc", *PROCESSOR, "-Os", "-ffunction-sections", "-fdata-sections"]
HERE = Path(__file__).parent


def flash(folder, *sources):
    """Links the board's start-up with `sources`, and gives the bytes of code and constants."""
    link = ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections", "-T", HERE / "cortex.ld"]
    run(*GCC, *link, "-I.", HERE / "cortex.c", *sources, "-lm", "-o", "firmware", cwd=folder)
    text, data = run("arm-none-eabi-size", "firmware", cwd=folder).split()[6:8]
    return int(text) + int(data)


def try_out(name, model, folder):
    folder.mkdir()
    rig.written(model, "c", folder)
    source = f"{rig.NAME}.c"
    run("clang", *rig.STRICT, "-O2", "-c", source, "-o", "host.o", cwd=folder)
    run(*GCC, *rig.STRICT, "-fstack-usage", "-c", source, cwd=folder)
    frames = (folder / f"{rig.NAME}.su").read_text()
    stack = max(map(int, re.findall(r"\t(\d+)\t", frames)))
    size = -flash(folder, "-DWITHOUT_SENSOR") + flash(folder, f"{rig.NAME}.o")
    said = run(
        "qemu-system-arm", "-machine", "mps2-an386", "-display", "none", "-kernel", "firmware",
        "-chardev", "stdio,id=out", "-semihosting-config", "enable=on,chardev=out",
        cwd=folder, timeout=120, input="",
    )  # fmt: skip
    passed, state, retained = map(int, said.split())
    check(
        passed == 1,
        f"{name} ({model.used.sum()} inputs, {len(model.history)} time constants, "
        f"{sum(map(bool, model.delays))} dead times, {model.nodes} nodes, {len(model.targets)} "
        f"targets) passes its self-test: flash {size:,} bytes, state {state:,} "
        f"(retained {retained:,}), stack {stack:,}",
    )


def main():
    install(
        clang="clang",
        **{"arm-none-eabi-gcc": "gcc-arm-none-eabi", "qemu-system-arm": "qemu-system-arm"},
    )
    if not Path("/usr/lib/arm-none-eabi/newlib").exists():
        install(newlib="libnewlib-arm-none-eabi")
    mill = streams.mill("normal", seed=0, days=0.1)
    models = {"the simulated mill": train(mill.measured.head(mill.train_rows)).model}
    models |= {f"random, {kind}": rig.model_named(kind) for kind in rig.MODELS}
    models["random, large"] = rig.random_model(0, inputs=20, nodes=40, history=(120.0, 1800.0))
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, model) in enumerate(models.items()):
            try_out(name, model, Path(folder, str(index)))


if __name__ == "__main__":
    main()
