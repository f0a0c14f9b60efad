"""TRL's trainers on tiny models, in any version from 1.14 on."""

import importlib

import datasets
import peft
import tokenizers
import torch
import transformers
import trl
from tiny_models import V

SIZES = {"vocab_size": V, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 8}
SIZES |= {"initializer_range": 0.3, "pad_token_id": 0, "eos_token_id": 0, "bos_token_id": 0}
ARCHITECTURES = {
    "llama": {},
    "gemma2": {"final_logit_softcapping": 2.0},
    "cohere": {"logit_scale": 0.5},
    "mixtral": {"num_local_experts": 4, "router_aux_loss_coef": 0.5},
}
PROMPTS = [f"{start} {start + 1}" for start in range(10, 26)]
UP, DOWN = ([f" {x + step} {x + 2 * step}" for x in range(11, 27)] for step in (1, -1))
PAIRS = {"prompt": PROMPTS, "chosen": UP, "rejected": [f"{each} 7" for each in DOWN]}
CHATS = [
    [{"role": "user", "content": prompt}, {"role": "assistant", "content": answer}]
    for prompt, answer in zip(PROMPTS, UP, strict=True)
]
DATA = {
    "SFT": {"prompt": PROMPTS, "completion": UP},
    "KTO": {"prompt": PROMPTS * 2, "completion": UP + DOWN, "label": [True] * 16 + [False] * 16},
    **dict.fromkeys(("DPO", "CPO", "ORPO"), PAIRS),
    **{key: {"prompt": PROMPTS} for key in ("GRPO", "RLOO", "GMPO", "OnlineDPO", "Distillation")},
    **{key: {"messages": CHATS} for key in ("GKD", "GOLD", "IWOPD")},
    **{key: {"prompt": PROMPTS, "privileged_context": UP} for key in ("SDFT", "SDPO")},
}
EXPERIMENTAL = {"OnlineDPO": "online_dpo", "IWOPD": "iw_opd"}
EXPERIMENTAL |= {
    kind: kind.lower() for kind in ("CPO", "ORPO", "GMPO", "GKD", "GOLD", "SDFT", "SDPO")
}
REWARDED = "GRPO", "RLOO", "GMPO", "OnlineDPO", "SDPO"
TAUGHT = "Distillation", "GKD", "GOLD", "IWOPD"
USUAL = {"max_steps": 3, "per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
USUAL |= {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
USUAL |= {"optim": "sgd", "learning_rate": 0.05, "logging_steps": 1, "bf16": False}
GENERATING = {"max_completion_length": 4, "temperature": 0.7}
IN_GROUPS = GENERATING | {"num_generations": 4, "beta": 0.1}
OPTIONS = {
    **dict.fromkeys(("GRPO", "RLOO", "GMPO"), IN_GROUPS),
    **dict.fromkeys(("Distillation", "GOLD", "IWOPD"), GENERATING),
    **dict.fromkeys(("SDFT", "SDPO"), GENERATING | {"num_generations": 4}),
    **{key: {"max_new_tokens": 4} for key in ("OnlineDPO", "GKD")},
}


def tokenizer():
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(x): x for x in range(V)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words,
        eos_token="0",
        pad_token="0",
        chat_template="{% for each in messages %}{{ each.content }} {% endfor %}",
    )


def even(completion_ids, **_):
    return [sum(each % 2 == 0 for each in ids) / len(ids) for ids in completion_ids]


def saved_model(folder, architecture, seed=0, **sizes):
    """Trainers load their reference models from a folder."""
    if not folder.exists():
        torch.manual_seed(seed)
        options = SIZES | ARCHITECTURES[architecture] | sizes
        config = transformers.AutoConfig.for_model(architecture, **options)
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        tokenizer().save_pretrained(folder)
    return transformers.AutoModelForCausalLM.from_pretrained(folder)


def trainer_of(folder, kind, architecture="llama", lora=False, **options):
    model = saved_model(folder / architecture, architecture)
    given = {"train_dataset": datasets.Dataset.from_dict(DATA[kind])}
    if kind in REWARDED:
        given["reward_funcs"] = even
    if kind in TAUGHT:
        of_teacher = folder / f"{architecture}-teacher"
        given["teacher_model"] = saved_model(of_teacher, architecture, seed=1, hidden_size=24)
    if lora:
        adapter = {"target_modules": ["q_proj", "v_proj"], "task_type": "CAUSAL_LM"}
        given["peft_config"] = peft.LoraConfig(**adapter)
    module = trl
    if kind in EXPERIMENTAL:
        module = importlib.import_module(f"trl.experimental.{EXPERIMENTAL[kind]}")
    words = tokenizer()
    if kind == "GOLD":  # which takes no other kind
        words.backend_tokenizer.decoder = tokenizers.decoders.ByteLevel()
    args = getattr(module, f"{kind}Config")(folder, **USUAL | OPTIONS.get(kind, {}) | options)
    torch.manual_seed(0)
    return getattr(module, f"{kind}Trainer")(
        model=model, args=args, processing_class=words, **given
    )


def logs_of(trainer):
    trainer.train()
    return [
        {name: float(value) for name, value in each.items() if "time" not in name}
        for each in trainer.state.log_history
        if "loss" in each
    ]
