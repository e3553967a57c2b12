"""The `lgcn-deploy` command: pushes models to devices and inspects them."""

__all__: list[str] = []
