"""Tables, plots and the paper's published figures."""
