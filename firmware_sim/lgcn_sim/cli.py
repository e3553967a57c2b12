"""The `lgcn-sim` command."""

import argparse
import asyncio
import json
import math
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from lgcn_runtime.base.durations import parse_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import has_extra
from lgcn_runtime.cli.parser import Parser, duration_option, run_command
from lgcn_sim import demo, replay_command
from lgcn_sim.circuit import SAMPLE_PERIOD
from lgcn_sim.history import START, write_history
from lgcn_sim.plc import Plc, Schedule
from lgcn_sim.points import WRITABLE, Fault
from lgcn_sim.process import SCENARIOS
from lgcn_sim.remote import set_points
from lgcn_sim.serving import Ports, serve_until_stopped

_LONGEST_HISTORY = 400 * 86400.0  # s; 2.5 million rows, all held in memory
_SPEEDS = (0.01, 20000.0)  # the fastest takes about a fifth of a desktop core
_MODBUS_PORT, _OPCUA_PORT = 5020, 4841  # 4840 is left to the runtime's own server


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="lgcn-sim", description="A simulated grinding circuit and its PLC.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    history = commands.add_parser("history", help="write a historian export and a lab sheet")
    add = history.add_argument
    add("--out", type=Path, default="history.csv", help="the five tags (default: %(default)s)")
    add("--lab", type=Path, default="lab.csv", help="the lab sheet (default: %(default)s)")
    add("--truth", type=Path, help="also write the true PS of every row here")
    add("--length", type=duration_option, default="7d", help="default: %(default)s")
    add("--start", type=_start_option, default=START, help="time of the first row")
    _add_shared_options(history)
    history.set_defaults(run=_history)

    plc = commands.add_parser("plc", help="serve the running plant over Modbus TCP and OPC UA")
    add = plc.add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add("--modbus-port", type=_port_option, default=_MODBUS_PORT, help="default: %(default)s")
    add("--opcua-port", type=_port_option, default=_OPCUA_PORT, help="default: %(default)s")
    add("--no-opcua", action="store_true", help="serve Modbus alone")
    add("--rtu", action="store_true", help="send RTU frames, as a serial converter does")
    add("--speed", type=_speed_option, default=1.0, help="plant seconds per second (default: 1)")
    add("--lab-delay", type=_delay_option, default="10m", help="default: %(default)s")
    add("--fault", choices=[fault.value for fault in Fault], default="none")
    add("--fault-at", type=_delay_option, default="0s", help="clock time until it starts")
    add("--fault-for", type=duration_option, default=math.inf, help="default: until it is ended")
    add("--late-by", type=duration_option, default="2.5s", help="of late replies (default: 2.5s)")
    _add_shared_options(plc)
    replay_command.add_options(plc)
    plc.set_defaults(run=_plc)

    change = commands.add_parser("set", help="change a set point, scenario or fault of a PLC")
    add = change.add_argument
    add("changes", nargs="+", metavar="NAME=VALUE", help=f"NAME: {', '.join(WRITABLE)}")
    add("--modbus-port", type=_port_option, default=_MODBUS_PORT, help="default: %(default)s")
    add("--rtu", action="store_true", help="for a PLC that was started with --rtu")
    change.set_defaults(run=_set)

    demo.add_command(commands)
    return run_command(parser, argv)


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--lab-every", type=duration_option, default="30m", help="default: %(default)s")
    add("--scenario", choices=SCENARIOS, default="normal", help="default: %(default)s")
    add("--scenario-at", type=_delay_option, default="0s", help="plant time until it starts")
    add("--seed", type=_seed_option, default=0, help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object")


def _history(args: argparse.Namespace) -> None:
    if args.length > _LONGEST_HISTORY:
        raise InputError(f"--length: at most {_LONGEST_HISTORY / 86400:g}d can be simulated")
    if args.scenario_at >= args.length:
        raise InputError("--scenario-at: the history ends before then; give a longer --length")
    paths = [path.resolve() for path in (args.out, args.lab, args.truth) if path]
    if len(set(paths)) < len(paths):
        raise InputError("--out, --lab and --truth must be different files")
    for path in paths:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")
    rows, results = write_history(
        args.out,
        args.lab,
        seconds=args.length,
        lab_every=args.lab_every,
        seed=args.seed,
        scenario=args.scenario,
        scenario_at=args.scenario_at,
        start=args.start,
        truth=args.truth,
    )
    if args.json:
        files = {"history": str(args.out), "lab": str(args.lab)}
        print(json.dumps({**files, "rows": rows, "lab_results": results}))
    else:
        print(f"Simulated {rows} rows into {args.out} and {results} lab results into {args.lab}")


def _plc(args: argparse.Namespace) -> None:
    with_opcua = not args.no_opcua and has_extra("opcua")
    if not with_opcua and not args.no_opcua:
        print("lgcn-sim: serving Modbus alone; OPC UA needs lightgcnet[opcua]", file=sys.stderr)
    schedule = Schedule(
        speed=args.speed,
        seed=args.seed,
        lab_every=args.lab_every,
        lab_delay=args.lab_delay,
        scenario=args.scenario,
        scenario_at=args.scenario_at,
        fault=Fault(args.fault),
        fault_at=args.fault_at,
        fault_for=args.fault_for,
        late_by=args.late_by,
    )
    replay = replay_command.load(args, schedule)

    def announce(ports: Ports) -> None:
        host = f"[{args.host}]" if ":" in args.host else args.host
        modbus = f"modbus-{'rtu-' if args.rtu else ''}tcp://{host}:{ports[0]}"
        opcua = f"opc.tcp://{host}:{ports[1]}" if ports[1] else None
        period = (replay.recording.step if replay else SAMPLE_PERIOD) / args.speed
        urls = " and ".join(filter(None, (modbus, opcua)))
        ready = f"Simulated PLC on {urls}, with a sample every {period:.3g}s"
        facts = {"modbus": modbus, "opcua": opcua, "modbus_port": ports[0], "opcua_port": ports[1]}
        if replay:
            reachable = modbus.replace("//0.0.0.0:", "//127.0.0.1:").replace("[::]", "[::1]")
            facts["config"] = replay_command.config_text(replay, reachable, bool(args.target))
            ready = f"# {ready}\n{facts['config']}"
        print(json.dumps({**facts, "period": period}) if args.json else ready, flush=True)

    ports = (args.modbus_port, args.opcua_port if with_opcua else None)
    asyncio.run(serve_until_stopped(replay or Plc(schedule), args.host, ports, args.rtu, announce))


def _set(args: argparse.Namespace) -> None:
    for change in args.changes:
        if "=" not in change:
            raise InputError(f"{change!r} has no value; write it like scenario=hard-ore")
    set_points(args.modbus_port, args.rtu, **dict(each.split("=", 1) for each in args.changes))


def _port_option(text: str) -> int:
    if not text.isdecimal() or int(text) > 0xFFFF:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 1 to 65535, or 0 for any")
    return int(text)


def _speed_option(text: str) -> float:
    slowest, fastest = _SPEEDS
    try:
        speed = float(text)
    except ValueError:
        speed = math.nan
    if not slowest <= speed <= fastest:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from {slowest} to {fastest:g}")
    return speed


def _delay_option(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _seed_option(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def _start_option(text: str) -> datetime:
    try:
        start = datetime.fromisoformat(text)
    except ValueError:
        start = None
    if start is None or start.tzinfo:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2026-01-05T06:00")
    return start
