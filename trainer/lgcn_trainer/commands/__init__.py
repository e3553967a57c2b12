"""The subcommands of `lgcn-train`; each module has a `run(args)`."""
