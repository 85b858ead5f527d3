"""ADMMQuantizer, its per-step updates, and the paper's baselines."""
