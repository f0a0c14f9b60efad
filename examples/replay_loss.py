"""A loss for RePlay's SasRec (`replay.nn`), which draws and corrects its own negatives.

    model = SasRec(body, loss=SampledSoftmaxLoss(item_embedding))

`item_embedding` is `body.embedder.feature_embedders[name].emb`. Batches need no `negative_labels`.
"""

from torch import nn

from sampled_softmax import SampledSoftmax


class SampledSoftmaxLoss(nn.Module):
    logits_callback = None  # SasRec sets it; this loss reads the table itself

    def __init__(self, items, num_samples="auto"):
        super().__init__()
        size, width = items.weight.shape
        self.head = SampledSoftmax(
            width, size, num_samples, bias=False, sparse=items.sparse, excluded=[items.padding_idx]
        )
        self.head.weight = items.weight

    def forward(self, model_embeddings, positive_labels, target_padding_mask, **unused):
        return self.head(model_embeddings, positive_labels.where(target_padding_mask, -100))
