"""Small models of the families that users bring, each with a batch in the form that its users pass."""

from functools import partial

import torch
import transformers
from torch import nn
from torchvision import models
from torchvision.models.convnext import CNBlockConfig
from torchvision.models.efficientnet import FusedMBConvConfig, MBConvConfig
from torchvision.models.mobilenetv3 import InvertedResidualConfig
from torchvision.models.regnet import BlockParams
from torchvision.models.segmentation import LRASPP

VOCABULARY = 96
LAYERS = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
TEXT = LAYERS | {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 16, "max_position_embeddings": 32}
MIXTURE = DECODER | {"num_experts_per_tok": 2}


def tokens():
    mask = (torch.arange(16) < torch.randint(10, 17, (24, 1))).long()
    return {"input_ids": torch.randint(3, VOCABULARY, mask.shape) * mask, "attention_mask": mask}


def targets():
    return {"decoder_input_ids": torch.randint(3, VOCABULARY, (24, 16))}


def images():
    """Smooth, as real images are."""
    return nn.functional.interpolate(torch.randn(24, 3, 6, 6), size=32, mode="bilinear")


def labelled_images():
    return images(), torch.zeros(24, dtype=torch.long)


def transformer(auto, kind, **sizes):
    return getattr(transformers, auto).from_config(transformers.AutoConfig.for_model(kind, **sizes))


def resnext():
    model = models.ResNet(models.resnet.Bottleneck, [1, 1, 1, 1], groups=4, width_per_group=4)
    model.layer2 = model.layer3 = model.layer4 = nn.Identity()
    model.fc = nn.Linear(256, 10)
    return model


def mobilenet_v3():
    blocks = [(16, 3, 32, 16, True, "RE", 1, 1, 1.0), (16, 5, 48, 24, True, "HS", 2, 1, 1.0)]
    return models.MobileNetV3([InvertedResidualConfig(*block) for block in blocks], 32, 10)


def efficientnet():
    return models.EfficientNet([FusedMBConvConfig(2, 3, 2, 8, 16, 1), MBConvConfig(2, 3, 1, 16, 16, 1)], 0.1, 0.1, 10)


def segmentation():
    backbone = models._utils.IntermediateLayerGetter(mobilenet_v3().features, {"1": "low", "2": "high"})
    return LRASPP(backbone, 16, 24, 5, 16)


causal = partial(transformer, "AutoModelForCausalLM")
WHISPER = {"d_model": 32, "num_mel_bins": 8, "max_source_positions": 8, "max_target_positions": 16}
WHISPER |= {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
WHISPER |= {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in {"layers": 1, "attention_heads": 2, "ffn_dim": 64}.items()
}
WAV2VEC2 = TEXT | {"conv_dim": (16, 16), "conv_stride": (4, 2), "conv_kernel": (8, 3), "mask_time_prob": 0.0}
WAV2VEC2 |= {"num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2, "layerdrop": 0.0}
CLIP = {"text_config": TEXT, "vision_config": LAYERS | {"image_size": 32, "patch_size": 8}, "projection_dim": 32}

FAMILIES = {
    "llama": (lambda: causal("llama", **DECODER, tie_word_embeddings=True), tokens),
    "gpt2": (lambda: causal("gpt2", **TEXT, n_positions=16), tokens),
    "gemma3": (lambda: causal("gemma3_text", **DECODER), tokens),
    "mamba": (lambda: causal("mamba", **TEXT, state_size=4), tokens),
    "mixtral": (lambda: causal("mixtral", **MIXTURE, num_local_experts=4), tokens),
    "qwen3_moe": (lambda: causal("qwen3_moe", **MIXTURE, num_experts=4, moe_intermediate_size=32), tokens),
    "gpt_oss": (lambda: causal("gpt_oss", **MIXTURE, num_local_experts=4), tokens),
    "llama4": (lambda: causal("llama4_text", **MIXTURE, num_local_experts=4), tokens),
    "bert": (lambda: transformer("AutoModelForMaskedLM", "bert", **TEXT, max_position_embeddings=16), tokens),
    "t5": (
        lambda: transformer("AutoModelForSeq2SeqLM", "t5", vocab_size=96, d_model=32, d_kv=4, d_ff=64, num_layers=1),
        lambda: tokens() | targets(),
    ),
    "whisper": (
        lambda: transformer("AutoModelForSpeechSeq2Seq", "whisper", **WHISPER),
        lambda: {"input_features": torch.randn(24, 8, 16)} | targets(),
    ),
    "wav2vec2": (lambda: transformer("AutoModelForCTC", "wav2vec2", **WAV2VEC2), lambda: torch.randn(24, 200)),
    "clip": (lambda: transformer("AutoModel", "clip", **CLIP), lambda: tokens() | {"pixel_values": images()}),
    "resnext": (resnext, labelled_images),
    "mobilenet_v3": (mobilenet_v3, labelled_images),
    "efficientnet": (efficientnet, labelled_images),
    "shufflenet": (lambda: models.ShuffleNetV2([1, 1, 2], [8, 16, 32, 32, 32], 10), labelled_images),
    "densenet": (lambda: models.DenseNet(8, (1, 1), 16, 2, num_classes=10), labelled_images),
    "regnet": (lambda: models.RegNet(BlockParams([1, 1], [16, 32], [8, 8], [1, 1], [2, 2], 0.25), 10), labelled_images),
    "convnext": (
        lambda: models.ConvNeXt([CNBlockConfig(16, 32, 1), CNBlockConfig(32, None, 1)], 0, 0.5, 10),
        labelled_images,
    ),
    "vit": (lambda: models.VisionTransformer(32, 8, 1, 2, 32, 64, num_classes=10), labelled_images),
    "swin": (lambda: models.SwinTransformer([4, 4], 16, [2, 1], [2, 2], [4, 4], num_classes=10), labelled_images),
    "segmentation": (segmentation, labelled_images),
}
