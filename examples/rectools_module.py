"""A training module for RecTools' Transformers, which draws and corrects its own negatives.

    model = SASRecModel(lightning_module_type=SampledSoftmaxModule, loss="softmax", ...)

Training is sampled. Validation and recommending stay RecTools' own, over the whole catalogue.
"""

from rectools.models.nn.transformers.lightning import TransformerLightningModule

from sampled_softmax import LearnedUnigram, functional


class SampledSoftmaxModule(TransformerLightningModule):
    def __init__(self, *args, num_samples="auto", **kwargs):
        super().__init__(*args, **kwargs)
        self.num_samples = num_samples
        self.proposal = LearnedUnigram(self.torch_model.item_model.n_items)

    def training_step(self, batch, batch_idx):
        table = self.torch_model.item_model.get_all_embeddings()
        losses = functional.sampled_cross_entropy(
            self.torch_model.encode_sessions(batch, table),
            table,
            batch["y"],
            self.proposal,
            num_samples=self.num_samples,
            temperature=self.logits_t,
            normalize=self.torch_model.similarity_module.distance.value == "cosine",
            excluded=range(len(self.item_extra_tokens)),  # padding, and BERT4Rec's mask
            ignore_index=0,
            reduction="none",
        )
        loss = (losses * batch["yw"]).sum() / (batch["y"] != 0).sum()
        self.log(self.train_loss_name, loss, on_step=False, on_epoch=True)
        return loss
