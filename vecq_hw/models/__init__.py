"""Float models to pass to `vecq_hw.quantize`. Each takes a sample's `shape` and `classes`."""

from vecq_hw.models.paper import alexnet, lenet5, vgg_like
from vecq_hw.models.scaling import standardized
from vecq_hw.models.small import digits_cnn, mlp, narrow_mobilenet, narrow_resnet, small_unet
from vecq_hw.models.text import conv_lstm, plain_lstm
from vecq_hw.models.transformer import small_vit

__all__ = [
    "alexnet",
    "conv_lstm",
    "digits_cnn",
    "lenet5",
    "mlp",
    "narrow_mobilenet",
    "narrow_resnet",
    "plain_lstm",
    "small_unet",
    "small_vit",
    "standardized",
    "vgg_like",
]
