"""From a caller's frames to the network's inputs: checks, scaling, lattice projection and evidence statistics."""
