"""Ways to run the network, behind the one interface in `interface`."""
