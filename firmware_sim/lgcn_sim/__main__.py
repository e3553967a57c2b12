"""Starts `lgcn-sim`."""

from lgcn_runtime.cli.launch import launch


def main() -> int:
    return launch("lgcn-sim", "lgcn_sim.cli")


if __name__ == "__main__":
    raise SystemExit(main())
