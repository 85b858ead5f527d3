"""Takes a tiny random model of each of transformers' architectures through each format and back."""
