"""A proposal as a user of the first release wrote it. Stored samples name this module."""

import torch

from sampled_softmax import Proposal


class Recent(Proposal):
    def __init__(self, num_classes):
        super().__init__(num_classes)
        self.register_table("heat", torch.zeros(num_classes, device="cpu"))
        self.floor = torch.linspace(1, 2, num_classes, device="cpu")

    def observe(self, batch, classes):
        hidden, target, valid = batch
        assert hidden.shape[1] == classes.weight.shape[1] and classes.temperature > 0
        self.heat = self.heat * (0.5 if self.steps % 2 else 1)
        self.heat[target[valid]] += 9

    def weights(self):
        return self.floor + self.heat
