"""Train a Hugging Face causal language model with a sampled head, then use it as any other."""

import tempfile

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from sampled_softmax import SampledSoftmax

torch.manual_seed(0)
config = LlamaConfig(
    vocab_size=5000,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=1,
    num_attention_heads=2,
    tie_word_embeddings=True,
)
model = AutoModelForCausalLM.from_config(config)

# The head shares lm_head's weight, and so the embedding's. The model itself is not changed.
head = SampledSoftmax.from_linear(model.get_output_embeddings(), num_samples=128)
optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
for _ in range(150):
    tokens = torch.randint(10, 60, (16, 1)) + torch.arange(9)  # the text: counting upward
    hidden = model.base_model(tokens[:, :-1]).last_hidden_state  # skips the full logits
    optimizer.zero_grad()
    head(hidden, tokens[:, 1:]).backward()
    optimizer.step()

with tempfile.TemporaryDirectory() as folder:
    model.save_pretrained(folder)
    ordinary = AutoModelForCausalLM.from_pretrained(folder)
    generated = ordinary.generate(torch.tensor([[20, 21]]), max_new_tokens=4, do_sample=False)
print(generated[0].tolist())
