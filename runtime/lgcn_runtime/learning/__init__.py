"""What lab results teach: their history, outliers, the adaptive model, challengers and trials.

No socket, clock or file, and no word on quality: time is an argument, and `core` judges.
"""
