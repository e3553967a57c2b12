"""The data set, threads and ridge regression, which several steps use. No step belongs here."""
