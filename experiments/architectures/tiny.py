"""An architecture of Transformers at a tiny size, and what ``patch`` does to its loss."""

import copy
import functools
import warnings

import torch
import transformers
from transformers.models.auto import modeling_auto

from sampled_softmax import patch

KINDS = {
    "causal": modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    "masked": modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES,
    "seq2seq": modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
}
V, MOST_PARAMETERS = 211, 30_000_000
LAYERS = (
    "num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers depth"
    " num_decoder_layers num_encoder_layers num_blocks"
)
# A config's entry that has one of these names is cut down to the size.
SIZES = {
    V: "vocab_size src_vocab_size tgt_vocab_size decoder_vocab_size vocab_size_per_layer_input",
    64: "hidden_size d_model n_embd dim emb_dim embed_dim embedding_size embedding_dim lru_width"
    " attention_hidden_size word_embed_proj_dim input_embedding_size output_embedding_size"
    " true_hidden_size intra_bottleneck_size pooler_hidden_size out_hidden_size",
    32: "intermediate_size d_ff n_inner ffn_dim encoder_ffn_dim decoder_ffn_dim hidden_dim d_inner"
    " moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size dff"
    " ffn_hidden_size expert_ffn_hidden_size intermediate_size_mlp feed_forward_size"
    " dense_intermediate_size q_lora_rank kv_lora_rank entity_vocab_size",
    16: "head_dim d_kv d_head v_head_dim rotary_dim kv_channels hidden_size_per_layer_input"
    " mamba_d_state state_size ssm_state_size mamba_chunk_size chunk_size linear_key_head_dim"
    " linear_value_head_dim",
    8: "qk_rope_head_dim qk_nope_head_dim",
    4: "num_attention_heads num_key_value_heads n_head n_heads num_heads encoder_attention_heads"
    " decoder_attention_heads num_kv_heads num_experts num_local_experts n_routed_experts"
    " moe_num_experts num_encoder_attention_heads num_decoder_attention_heads attention_heads",
    2: "num_experts_per_tok moe_topk moe_k top_k_experts",
    1: "n_group topk_group n_groups first_k_dense_replace",
}
SIZE_OF = {name: size for size, names in SIZES.items() for name in names.split()}
# Some architectures need their heads as they are, some all their layers, and some their width too.
HEADS = {name for name in SIZE_OF if "head" in name or name in ("rotary_dim", "kv_channels")}
WIDTHS = {*HEADS, *SIZES[64].split()}
PLANS = [(2, set()), (6, set()), (None, set()), (2, HEADS), (None, HEADS), (1, WIDTHS), (2, WIDTHS)]


def shrunk(entries, layers, spared):
    counts = {entries.get(name) for name in LAYERS.split() if isinstance(entries.get(name), int)}
    small = {}
    for name, value in entries.items():
        if isinstance(value, dict):
            value = shrunk(value, layers, spared)
        elif isinstance(value, list) and len(value) in counts:
            value = value[:layers]
        elif type(value) is not int or name in spared:
            pass
        elif name in LAYERS.split():
            value = min(value, layers or value)
        elif name in SIZE_OF:
            value = V if SIZE_OF[name] == V else min(value, SIZE_OF[name])
        elif str(name).endswith(("token_id", "token_index", "padding_idx")) and value >= V:
            value = 1 + value % 9
        small[name] = value
    return small


def batch(kind):
    tokens = torch.randint(10, 200, (2, 8), generator=torch.Generator().manual_seed(0))
    labels = tokens.clone()
    labels[0, -2:] = -100
    given = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "labels": labels}
    return given | ({"decoder_input_ids": tokens.flip(1)} if kind == "seq2seq" else {})


def step(model, kind):
    """The loss and all gradients."""
    torch.manual_seed(0)
    model.train().zero_grad()
    (loss := model(**batch(kind)).loss).sum().backward()
    return loss.detach(), [each.grad for each in model.parameters()]


def seeded(model_class, config):
    torch.manual_seed(0)
    return model_class(copy.deepcopy(config)).float()


def built(kind, name):
    """A function that makes the model, by the first plan that gives one which takes a step."""
    model_class, errors = getattr(transformers, KINDS[kind][name]), []
    for plan in PLANS:
        try:
            config_class = model_class.config_class
            entries = shrunk(config_class().to_dict(), *plan)
            config = config_class.from_dict(entries | {"use_cache": False})
            with torch.device("meta"):
                size = sum(each.numel() for each in model_class(copy.deepcopy(config)).parameters())
            if size > MOST_PARAMETERS:
                raise ValueError(f"{size:,} parameters")
            make = functools.partial(seeded, model_class, config)
            if not step(make(), kind)[0].isfinite().all():
                raise ValueError("its own loss is not finite")
            return make
        except Exception as error:
            errors.append(error)
    raise errors[0]


def agree(ours, theirs, tolerance=3e-4):
    pairs = [(a, b) for a, b in zip(ours[1], theirs[1], strict=True) if b is not None]
    if any(a is None for a, _ in pairs):
        return False
    error, size = (
        sum(x.square().sum() for x in each)
        for each in zip(*((a - b, b) for a, b in pairs), strict=True)
    )
    return bool(torch.allclose(ours[0], theirs[0], rtol=1e-4) and error <= tolerance**2 * size)


def outcome(make, kind):
    """One of "sampled", "exact", "refused" and "wrong", and the message if there is one.

    With every class as a candidate, the loss and gradients must be the model's own. With few, they
    must differ, and no logits be made, or else be the model's own again with a warning.
    """
    true = step(make(), kind)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            every, few = patch(make(), 1 << 30), patch(make(), 16)
        except TypeError as error:
            return "refused", str(error)
        every, few = step(every, kind), step(few, kind)
    said = [text for each in caught if "patch" in (text := str(each.message))]
    # Where one class has nearly all the probability, a sample's gradient is nearly the true one.
    if not agree(every, true) or (not said and agree(few, every, 1e-5)):
        return "wrong", ""
    return ("exact", said[0]) if said else ("sampled", "")
