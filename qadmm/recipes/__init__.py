"""What the commands run. The modules here are shared; each family of commands has a folder.

`qadmm --help` imports this package, `options`, `terminal` and each folder's `options`, so those never import torch.
"""
