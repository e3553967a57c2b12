"""The `lgcn-sim` command: a simulated grinding circuit and its PLC."""

__all__: list[str] = []
