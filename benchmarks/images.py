"""The paper's image set cbc: count the cells in a blood smear, from a ResNet-18's features.

The 360 smears are by Alam and Islam (2019). Each is resized to 224 × 224, normalized as for ImageNet
and flipped both ways, which makes 1,080 rows of 512 pooled features. Making them needs transformers,
safetensors, torch and Pillow. They are cached in --out.
"""
