"""From a model file to a Good tag: `init` and `check`. Neither writes to the plant or the store."""
