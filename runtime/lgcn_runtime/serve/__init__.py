"""What the device offers to others: the OPC UA server, the status page and metrics."""
