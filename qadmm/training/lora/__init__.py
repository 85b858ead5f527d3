"""QAT of a model with PEFT's LoRA adapters, so that the merged weights end on the grid. PEFT is never imported."""
