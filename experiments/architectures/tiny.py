"""An architecture of Transformers at a tiny size, and what ``patch`` does to its loss."""

import copy
import functools
import math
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
V = 8209  # enough for the default to thin the gradient
MOST_PARAMETERS = 30_000_000
DRAWS = 8
ROUNDING = 3e-4  # of a gradient, over its norm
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
        elif value == "block_sparse":  # or BigBird's first step builds new layers, at random
            value = "original_full"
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
    """The loss, and all gradients as one vector."""
    torch.manual_seed(0)
    model.train().zero_grad()
    loss = model(**batch(kind)).loss
    loss.sum().backward()
    grads = [torch.zeros_like(x) if x.grad is None else x.grad for x in model.parameters()]
    return loss.detach(), torch.cat([each.flatten() for each in grads]).double()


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
            if not all(each.isfinite().all() for each in step(make(), kind)):
                raise ValueError("its own loss or gradient is not finite")
            return make
        except Exception as error:
            errors.append(error)
    raise errors[0]


def errors_of_draws(model, kind, true_loss, true_gradient):
    """The mean squared error of a draw's gradient, and that of the draws' mean, each over the true
    gradient's squared norm. Both are NaN if a loss is not the true one."""
    seeds = iter(range(1, 1000))  # so that the dropout stays the same, and the layer's draws do not

    def reseed(*_):
        torch.manual_seed(next(seeds))

    model.get_output_embeddings().register_forward_hook(reseed)
    total = squares = 0
    for _ in range(DRAWS):
        loss, gradient = step(model, kind)
        if not torch.allclose(loss, true_loss, rtol=1e-4):
            return math.nan, math.nan
        error = (gradient - true_gradient) / true_gradient.norm()
        total += error
        squares += error.square().sum()
    return float(squares / DRAWS), float((total / DRAWS).square().sum())


def outcome(make, kind):
    """One of "thinned", "exact", "refused" and "wrong", and the message if there is one.

    Each comparison is written so that a NaN fails it.
    """
    true_loss, true_gradient = step(make(), kind)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = patch(make())
        except TypeError as error:
            return "refused", str(error)
        of_one, of_mean = errors_of_draws(model, kind, true_loss, true_gradient)
        all_loss, all_gradient = step(patch(make(), "all"), kind)
        sampled_loss, sampled_gradient = step(patch(make(), 4096), kind)
    said = [str(each.message) for each in caught if "patch" in str(each.message)]

    # Without bias, the mean of the draws has 1 / DRAWS of one's error.
    checks = {
        "the default's error": of_one < 0.05,
        "the default's mean": of_mean <= 3 * of_one / DRAWS + ROUNDING**2,
        "the loss with all": torch.allclose(all_loss, true_loss, rtol=1e-4),
        "its gradient": (all_gradient - true_gradient).norm() <= ROUNDING * true_gradient.norm(),
        "the sampled loss": (sampled_loss <= true_loss + 0.5).all(),
        "that one's gradient": sampled_gradient @ true_gradient > 0,
        "a thinning": bool(said) or of_one > 0,
    }
    failed = [name for name, has_passed in checks.items() if not has_passed]
    if failed:
        return "wrong", ", ".join(failed)
    return ("exact", said[0]) if said else ("thinned", "")
