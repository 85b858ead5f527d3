"""The optimizer's state_dict: its layout, saving and loading it, and what torch.distributed.checkpoint needs."""
