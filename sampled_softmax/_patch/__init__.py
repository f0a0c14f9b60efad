"""``patch``: an ``nn.Linear`` that computes no logits unless their use needs them all."""

from .model import patch, unpatch
