"""For other libraries: TensorFlow's sampled softmax, and sparse gradients in trainers."""

from ._tensorflow import sampled_softmax_loss
from ._trainers import clip_sparse_gradients_in

__all__ = ["clip_sparse_gradients_in", "sampled_softmax_loss"]
