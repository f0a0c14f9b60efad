"""Training on many processes: replicas with sparse gradients, and a table sharded by class."""

from ._replicas import data_parallel
from ._sharded import ShardedSampledSoftmax

__all__ = ["ShardedSampledSoftmax", "data_parallel"]
