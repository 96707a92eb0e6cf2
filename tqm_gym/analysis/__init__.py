"""Ground truth, checks of the paper's claims, attacks and the benchmark."""
