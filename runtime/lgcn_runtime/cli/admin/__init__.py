"""The commands that inspect and change a device, for `lgcn-runtime` and `lgcn-deploy`.

The network connection of `lgcn-deploy` is in its own package.
"""
