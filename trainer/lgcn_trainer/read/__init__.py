"""Step 1: plant exports and lab sheets become a data set in time order.

It reads what the files say, and does not judge which rows are fit to train on.
"""
