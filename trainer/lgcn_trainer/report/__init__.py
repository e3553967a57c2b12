"""The HTML report of `fit` and `backtest`: one file that needs no network."""
