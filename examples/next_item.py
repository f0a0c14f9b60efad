"""Next-item recommendation over 200,000 items, with a step that touches only the rows it needs."""

import torch
from torch import nn

from sampled_softmax import SampledSoftmax
from sampled_softmax.optim import RowAdam, clip_grad_norm_

torch.manual_seed(0)
ITEMS, WIDTH = 200_000, 16
popular = torch.randperm(ITEMS)[:500]  # ids in no particular order


def sessions(count):
    """Made-up shoppers: three related items, then one of the next two."""
    start = torch.randint(len(popular) - 5, (count, 1))
    return popular[start + torch.arange(3)], popular[start[:, 0] + torch.randint(3, 5, (count,))]


history = nn.EmbeddingBag(ITEMS, WIDTH, sparse=True)
head = SampledSoftmax(WIDTH, ITEMS, num_samples=256, sparse=True)
parameters = [*history.parameters(), *head.parameters()]
optimizer = RowAdam(parameters, lr=0.03)
for _ in range(400):
    seen, following = sessions(256)
    optimizer.zero_grad()
    head(history(seen), following).backward()
    clip_grad_norm_(parameters, 1.0)
    optimizer.step()

seen, following = sessions(500)
_, recommended = head.topk(history(seen), k=10)
recall = (recommended == following[:, None]).any(1).float().mean()
print(f"recall@10: {recall:.2f}")
