"""The sensor: readings and lab results in, an estimate and its quality out.

The service and the backtest both drive it, so it has no socket, clock or file.
"""
