"""The polisher: it wires up the estimators, and holds their fast copies for the CPU and for a GPU."""
