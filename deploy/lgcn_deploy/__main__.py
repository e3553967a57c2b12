"""Starts `lgcn-deploy`."""

from lgcn_runtime.cli.launch import launch


def main() -> int:
    return launch("lgcn-deploy", "lgcn_deploy.cli")


if __name__ == "__main__":
    raise SystemExit(main())
