"""What `lgcn-sim` and `lgcn-train` print and write."""

import contextlib
import json
import subprocess

from tests.released.surface import command, csv_facts, json_facts, outcome_facts
from tests.support import started

_DATA = "history.csv --lab lab.csv --target PS --history 10m --max-nodes 2"
_CASES = {
    "sim history": "lgcn-sim history --length 2d --truth truth.csv --json",
    "sim history, too long": "lgcn-sim history --length 999d",
    "inspect": "lgcn-train inspect history.csv --json",
    "inspect, no file": "lgcn-train inspect absent.csv",
    "fit": f"lgcn-train fit {_DATA} --report fit.html --json",
    "fit, unknown target": "lgcn-train fit history.csv --target absent",
    "predict": "lgcn-train predict model.msgpack history.csv",
    "predict, not a model": "lgcn-train predict lab.csv history.csv",
    "backtest": f"lgcn-train backtest {_DATA} --train-rows 11000 --out backtest.csv --json",
    "backtest of two": "lgcn-train backtest two.csv --target y,z --max-nodes 2 --train-rows 80"
    " --lab-every 4 --lab-delay 1 --out backtest-two.csv --json",
}


def training_facts(folder):
    rows = ((n * 7 % 31, n * 5 % 17, n % 3 / 10) for n in range(120))
    lines = (f"{a},{b},{a + b + noise},{a - b - noise}\n" for a, b, noise in rows)
    (folder / "two.csv").write_text("a,b,y,z\n" + "".join(lines))
    facts = []
    with contextlib.chdir(folder):
        for case, line in _CASES.items():
            done = command(*line.split())
            facts += outcome_facts(case, done)
            if case == "predict":
                facts += csv_facts(case, done.out)
    facts += [f"writes {path.name}" for path in folder.iterdir() if path.name != "two.csv"]
    for name in ("history", "lab", "truth", "backtest", "backtest-two"):
        facts += csv_facts(f"{name}.csv", (folder / f"{name}.csv").read_text("utf-8"))

    serve = "plc", "--no-opcua", "--modbus-port", 0, "--json"
    with started("lgcn-sim", *serve, stdout=subprocess.PIPE) as plc:
        ports = json.loads(plc.stdout.readline())
        facts += json_facts("sim plc json", ports)
        change = command("lgcn-sim", "set", "scenario=clay", "--modbus-port", ports["modbus_port"])
        facts += outcome_facts("sim set", change)
    return facts
