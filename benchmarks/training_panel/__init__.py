"""A cheap panel of models on which the defaults of `distill` are chosen."""
