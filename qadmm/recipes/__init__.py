"""What the commands run: config, datasets, models, checkpoints, the loop and reports."""
