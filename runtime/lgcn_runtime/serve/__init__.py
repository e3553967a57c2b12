"""What the device offers to others: OPC UA, the status page, metrics, local requests, systemd.

It shows what `device` says and passes requests on; it decides no quality.
"""
