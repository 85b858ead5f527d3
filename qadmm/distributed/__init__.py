"""What training, saving and the commands need in a job of several processes."""

from qadmm.distributed.collectives import Groups, add_up, agree, in_job, share_from_first, together, world_size
from qadmm.distributed.shards import Shard, assign, is_sharded, local, mesh_groups, refuse_sharded, reshard, whole
from qadmm.distributed.workers import Workers

__all__ = [
    "Groups",
    "Shard",
    "Workers",
    "add_up",
    "agree",
    "assign",
    "in_job",
    "is_sharded",
    "local",
    "mesh_groups",
    "refuse_sharded",
    "reshard",
    "share_from_first",
    "together",
    "whole",
    "world_size",
]
