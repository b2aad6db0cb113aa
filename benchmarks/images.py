"""The paper's image set cbc: 360 blood smears by Alam and Islam (2019), as ResNet-18 features.

Each image is resized to 224 × 224, normalized as for ImageNet, and flipped both ways. That makes
1,080 rows of 512 pooled features. The target is the number of annotated cells.
"""

import io
import tarfile
import urllib.request
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

DOWNLOADS = Path(__file__).parent / "data"
SOURCE = (
    "https://github.com/MahmudulAlam/Complete-Blood-Cell-Count-Dataset/archive/"
    "ac6f9ff39760a6deb7b64077eef597393cfa73d3.tar.gz"
)
WEIGHTS = "timm/resnet18.a1_in1k"
N_IMAGES = 360


def read_archive(path: Path) -> list[tuple[bytes, int]]:
    """Return each JPEG in the folders Training and Testing, with its number of annotated cells."""
    files = {}
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePosixPath(member.name)
            if name.suffix in (".jpg", ".xml") and name.parent.parent.name in (
                "Training",
                "Testing",
            ):
                files[name.parts[-3], name.stem, name.suffix] = archive.extractfile(member).read()
    return [
        (
            files[folder, stem, suffix],
            len(ElementTree.fromstring(files[folder, stem, ".xml"]).findall("object")),
        )
        for folder, stem, suffix in sorted(files)
        if suffix == ".jpg"
    ]


def pooled_features(weights: dict[str, Any], images: Any) -> Any:
    """Return the 512 pooled features of each image, from a ResNet-18 in evaluation mode.

    The network is written out here because timm would need torchvision, a far larger install.
    """
    from torch.nn import functional

    def layer(x: Any, convolution: str, norm: str, stride: int = 1) -> Any:
        kernel = weights[f"{convolution}.weight"]
        x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        parts = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(weights[f"{norm}.{part}"] for part in parts))

    x = functional.max_pool2d(layer(images, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in (f"layer{stage}.{position}" for stage in range(1, 5) for position in range(2)):
        downsamples = f"{block}.downsample.0.weight" in weights
        inner = layer(x, f"{block}.conv1", f"{block}.bn1", 1 + downsamples).relu()
        if downsamples:
            x = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", 2)
        x = (x + layer(inner, f"{block}.conv2", f"{block}.bn2")).relu()
    return x.mean(dim=(2, 3))


def make_features(archive: Path, weights: str) -> dict[str, np.ndarray]:
    """Return the features `X`, the cell counts `y`, and each row's source `image` number."""
    import torch
    from huggingface_hub import hf_hub_download
    from PIL import Image
    from safetensors.torch import load_file

    smears = read_archive(archive)
    if len(smears) != N_IMAGES:
        raise ValueError(f"{archive} has {len(smears)} images, not {N_IMAGES}.")
    file = "model.safetensors"
    tensors = load_file(
        Path(weights, file) if Path(weights).is_dir() else hf_hub_download(weights, file)
    )
    rows = []
    for content, _ in smears:
        picture = (
            Image.open(io.BytesIO(content))
            .convert("RGB")
            .resize((224, 224), Image.Resampling.BILINEAR)
        )
        pixels = (np.asarray(picture) / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
        image = torch.tensor(pixels, dtype=torch.float32).permute(2, 0, 1)
        rows.append(
            pooled_features(tensors, torch.stack([image, image.flip(2), image.flip(1)])).numpy()
        )
    counts = np.array([count for _, count in smears], dtype=float)
    return {
        "X": np.vstack(np.swapaxes(rows, 0, 1)),
        "y": np.tile(counts, 3),
        "image": np.tile(np.arange(N_IMAGES), 3),
    }


def cached_features(data_dir: Path | None, weights: str = WEIGHTS) -> dict[str, np.ndarray]:
    """Return the arrays of `make_features`, which are computed once and then read from disk.

    `weights` is a model name on Hugging Face, or a local folder.
    """
    cache = DOWNLOADS / f"cbc-{Path(weights).name}.npz"
    if not cache.exists():
        DOWNLOADS.mkdir(parents=True, exist_ok=True)
        archive = (data_dir or DOWNLOADS) / "cbc.tar.gz"
        if data_dir is None and not archive.exists():
            with urllib.request.urlopen(SOURCE, timeout=60) as response:
                archive.write_bytes(response.read())
        np.savez(partial := cache.with_suffix(".partial.npz"), **make_features(archive, weights))
        partial.replace(cache)
    return dict(np.load(cache))
