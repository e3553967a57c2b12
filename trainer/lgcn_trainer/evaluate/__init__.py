"""Step 4: how a model does on rows that it has not seen, held out or in a backtest.

It changes no weight and draws nothing.
"""
