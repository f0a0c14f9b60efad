"""``patch``: an ``nn.Linear`` that computes no logits if a cross-entropy is their only use."""

from .model import patch, unpatch
