"""Transformers' models at a tiny size, and text that they can learn."""

import torch
import transformers

V = 2000


def tiny_gpt2(**options):
    torch.manual_seed(0)
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16, "vocab_size": V}
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes | dropout | options)
    return transformers.GPT2LMHeadModel(config)


def counting(rows=8, seed=0):
    """Each row counts upward. The last token of every other one is padding."""
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
    tokens = torch.randint(10, 40, (rows, 1), generator=generator) + torch.arange(8)
    labels = tokens.clone()
    labels[::2, -1] = -100
    return {"input_ids": tokens, "labels": labels}


def as_examples(batch):
    return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]


def exact_loss(model):
    with torch.no_grad():
        return float(model(**counting(seed=1)).loss)
