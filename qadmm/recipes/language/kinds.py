"""Tells from a checkpoint's config what the model is for, and which class of transformers loads it."""

from typing import Any, Literal

import transformers
from transformers.models.auto import modeling_auto

from qadmm.errors import QadmmError

Task = Literal[
    "causal-lm",
    "masked-lm",
    "sequence-classification",
    "token-classification",
    "embedding",
    "image-classification",
    "seq2seq",
    "speech-seq2seq",
    "speech-ctc",
]

_TABLES: dict[str, Task] = {
    "MODEL_FOR_MASKED_LM_MAPPING": "masked-lm",
    "MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING": "speech-seq2seq",
    "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING": "seq2seq",
    "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING": "causal-lm",
    "MODEL_FOR_CAUSAL_LM_MAPPING": "causal-lm",
    "MODEL_FOR_MULTIMODAL_LM_MAPPING": "causal-lm",
    "MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING": "sequence-classification",
    "MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING": "token-classification",
    "MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING": "image-classification",
    "MODEL_FOR_CTC_MAPPING": "speech-ctc",
    "MODEL_MAPPING": "embedding",
    "MODEL_FOR_TEXT_ENCODING_MAPPING": "embedding",
}
"""transformers' tables of classes, with the task of each. Those of language models come first."""
_LANGUAGE_MODELS = list(_TABLES)[:6]


def identify(config: Any, *, pools: bool, has_head: bool, subject: str) -> tuple[Task, Any]:
    """The task and the class. `pools` if sentence-transformers' modules follow, `has_head` if it can give logits."""
    name = (config.architectures or [None])[0]
    is_other_spelling = name is None or (
        name.endswith(("ForCausalLM", "LMHeadModel")) and not hasattr(transformers, name)
    )
    tables = _LANGUAGE_MODELS if is_other_spelling else [table for table in _TABLES if name in _names(table)]
    found = next(filter(None, (_from_table(table, config, name) for table in tables)), None)
    causal = _from_table("MODEL_FOR_CAUSAL_LM_MAPPING", config, None) if has_head else None
    if found and found[0] == "embedding":  # a decoder that was saved without its tied output layer still has one
        return causal if causal and not pools else found
    if pools and not (found and found[0] == "causal-lm" and has_head):
        found = _from_table("MODEL_MAPPING", config, None) or found
    if found is None:
        raise QadmmError(
            f"{subject} holds a {name or 'model'} of the type {config.model_type!r}, which is no causal language "
            "model, masked one, classifier, embedder, encoder-decoder or speech recognizer. Use qadmm.calibrate."
        )
    return found


def _names(table: str) -> set[str]:
    entries = getattr(modeling_auto, f"{table}_NAMES").values()
    return {name for entry in entries for name in ([entry] if isinstance(entry, str) else entry)}


def _from_table(table: str, config: Any, name: str | None) -> tuple[Task, Any] | None:
    """Some tables hold classes of several tasks, so the config has a say."""
    classes, task = getattr(modeling_auto, table).get(type(config), None), _TABLES[table]
    if classes is None:
        return None
    classes = classes if isinstance(classes, tuple | list) else [classes]
    kind = next((one for one in classes if one.__name__ == name), classes[0])
    if task in ("seq2seq", "speech-seq2seq") and not config.is_encoder_decoder:  # a decoder that also hears or sees
        task = "causal-lm"
    fits = {
        "causal-lm": _is_causal(config) and "Masked" not in kind.__name__,
        "masked-lm": not config.is_encoder_decoder and not _is_causal(config),
        "seq2seq": kind.main_input_name == "input_ids",
        "embedding": _reads_only_text(kind, config) and (not config.is_encoder_decoder or "Encoder" in kind.__name__),
    }
    return (task, kind) if fits.get(task, True) else None


def _is_causal(config: Any) -> bool:
    """Whether no position sees a later one. BERT and its kin have a causal class too, which needs `is_decoder`."""
    if config.is_encoder_decoder or getattr(config, "is_causal", True) is False:
        return False
    if (
        getattr(config, "use_bidirectional_attention", None) in (True, "all")
        or getattr(config, "attn_type", "") == "bi"
    ):
        return False
    if type(config) in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING:
        return bool(getattr(config, "is_decoder", False) or getattr(config, "causal", False))
    return True


def _reads_only_text(kind: Any, config: Any) -> bool:
    return kind.main_input_name == "input_ids" and config.get_text_config() is config
