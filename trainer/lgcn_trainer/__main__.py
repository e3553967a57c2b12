"""Starts `lgcn-train`."""

from lgcn_runtime.cli.launch import launch


def main() -> int:
    return launch("lgcn-train", "lgcn_trainer.cli", loads_late=True)


if __name__ == "__main__":
    raise SystemExit(main())
