"""A user's model, in a module of its own so that stored pickles can name it."""

import torch.nn.functional as F
from torch import nn


class Tied(nn.Module):
    def __init__(self, classes=20):
        super().__init__()
        self.embedding, self.head = nn.Embedding(classes, 3), nn.Linear(3, classes)
        self.head.weight = self.embedding.weight

    def get_input_embeddings(self):
        return self.embedding

    def get_output_embeddings(self):
        return self.head

    def forward(self, tokens, target):
        return F.cross_entropy(self.head(self.embedding(tokens)), target)
