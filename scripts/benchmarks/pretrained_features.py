"""Features of images and reviews from pretrained networks, which are computed once and kept in a folder."""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

IMAGE_MODEL, TEXT_MODEL = "microsoft/resnet-50", "sentence-transformers/all-MiniLM-L6-v2"
BATCH, PIXELS, TOKENS = 32, 112, 128
IMAGENET_MEAN, IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Arrays = dict[str, np.ndarray]


def cached(extract: Callable[[Path], Arrays], source: Path, cache: Path) -> Arrays:
    """The result of `extract(source)`, read from the folder `cache` if it is there."""
    file = cache / f"{extract.__name__}.npz"
    if not file.exists():
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
            arrays = extract(source)
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **arrays)
    with np.load(file) as stored:
        return dict(stored)


def pacs(archive: Path) -> Arrays:
    """Pooled features of the images `style/animal/N.jpg`."""
    from PIL import Image
    from transformers import AutoModel

    model, features = AutoModel.from_pretrained(IMAGE_MODEL).eval(), []
    model = model.to(memory_format=torch.channels_last)
    with zipfile.ZipFile(archive) as folder:
        names = sorted(name for name in folder.namelist() if name.endswith(".jpg"))
        images = [Image.open(folder.open(name)).convert("RGB").resize((PIXELS, PIXELS)) for name in names]
    for batch in torch.tensor(np.stack([np.asarray(image) for image in images])).split(BATCH):
        pixels = (batch / 255 - torch.tensor(IMAGENET_MEAN)) / torch.tensor(IMAGENET_DEVIATION)
        features.append(model(pixels.permute(0, 3, 1, 2)).pooler_output.flatten(1).float())
    styles, animals, _ = np.array([name.split("/") for name in names]).T
    return {"features": torch.cat(features).numpy(), "style": styles, "animal": animals}


def imdb(folder: Path) -> Arrays:
    """Mean-pooled features of the files `imdb-{orig,new}-{train,dev,test}.tsv`."""
    from transformers import AutoModel, AutoTokenizer

    reviews = pd.concat(
        pd.read_csv(folder / f"imdb-{source}-{part}.tsv", sep="\t").assign(edited=source == "new", part=part)
        for source in ("orig", "new")
        for part in ("train", "dev", "test")
    )
    tokenizer = AutoTokenizer.from_pretrained(TEXT_MODEL)
    model = AutoModel.from_pretrained(TEXT_MODEL).eval()
    texts, features = reviews.Text.tolist(), []
    for start in range(0, len(texts), BATCH):
        tokens = tokenizer(
            texts[start : start + BATCH],
            padding=True,
            truncation=True,
            max_length=TOKENS,
            return_tensors="pt",
        )
        mask = tokens["attention_mask"].unsqueeze(2)
        features.append((model(**tokens).last_hidden_state.float() * mask).sum(1) / mask.sum(1))
    return {
        "features": torch.cat(features).numpy(),
        "positive": (reviews.Sentiment == "Positive").to_numpy(),
        "edited": reviews.edited.to_numpy(),
        "part": reviews.part.to_numpy(str),
    }
