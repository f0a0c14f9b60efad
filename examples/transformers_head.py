"""Train a Hugging Face causal language model with a sampled head, then use it as any other."""

import tempfile

import torch
from transformers import AutoModelForCausalLM, Gemma2Config

from sampled_softmax import SampledSoftmax


def sampled_head(model, **options):
    """A head for ``model.base_model``'s last hidden state. It shares the model's output table, and
    scales and caps its logits as the model does. It samples after ``model.train()``, and is exact
    after ``model.eval()``. If the model later resizes that table, call this again."""
    config = model.config.get_text_config()
    head = SampledSoftmax.from_linear(
        model.get_output_embeddings(),
        temperature=getattr(config, "logits_scaling", 1) / (getattr(config, "logit_scale", 1) or 1),
        softcap=getattr(config, "final_logit_softcapping", None),
        **options,
    )
    modes = {module: module.training for module in model.modules()}
    try:
        check_same_logits(model.eval(), head)  # without dropout
    finally:
        for module, mode in modes.items():
            module.training = mode

    def follow_mode(head, _):  # as a submodule, the head would change what the model saves
        head.train(model.training)

    head.register_forward_pre_hook(follow_mode)
    return head


@torch.no_grad()
def check_same_logits(model, head):
    name, tokens = type(model).__name__, torch.arange(4, device=head.weight.device)[None]
    hidden = model.base_model(tokens).last_hidden_state
    probe = head.weight[-1] * (50 / head.weight[-1].square().sum())  # large logits show a cap

    def swap_input(_, inputs):
        if inputs[0].shape != hidden.shape or not torch.allclose(inputs[0].to(hidden), hidden):
            raise ValueError(f"{name} has layers between its base model and its output layer")
        return probe.expand_as(inputs[0])

    with model.get_output_embeddings().register_forward_pre_hook(swap_input):
        theirs = model(tokens).logits[0, 0]
    if not torch.allclose(head.logits(probe).float(), theirs.float(), rtol=0.02, atol=0.01):
        raise ValueError(f"{name} changes its logits in a way not known here")


if __name__ == "__main__":
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "head_dim": 16, "num_hidden_layers": 1}
    config = Gemma2Config(vocab_size=5000, num_attention_heads=2, num_key_value_heads=2, **sizes)
    model = AutoModelForCausalLM.from_config(config)

    head = sampled_head(model, num_samples=128)
    model.train()  # from_pretrained would give a model in eval mode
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
