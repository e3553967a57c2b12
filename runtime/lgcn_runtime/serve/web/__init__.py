"""The status page, `/metrics` and `/healthz`. Nothing here can change the device."""
