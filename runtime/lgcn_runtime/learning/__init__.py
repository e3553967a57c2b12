"""Lab matching, drift and adaptation. No I/O; time is an argument."""
