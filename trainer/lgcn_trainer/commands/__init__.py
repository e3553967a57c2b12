"""The subcommands of `lgcn-train`; each module has a `run(args)`.

They call the steps in order and print. The work itself belongs in the steps.
"""
