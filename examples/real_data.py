"""The data sets of the examples and benchmarks. docs/benchmarks.md gives their credits.

`load(name)` reads `name.npz` from the folder in LPSKETCH_DATA, and otherwise downloads the
set, or its nearest equivalent, through scikit-learn. Its split or scaling may then differ, and
scmixology, glosses, glyphs, campaign and cover have no such source.

A file has `X_train`, `y_train`, `X_test` and `y_test`. A sparse one has `X_train_data`, `_indices`,
`_indptr` and `_shape` in place of `X_train`, and likewise for `X_test`. news20 also has
`vocabulary`.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.datasets import fetch_20newsgroups, fetch_openml, load_digits, load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.preprocessing import StandardScaler, normalize

# OpenML's name and version, and the rows taken for training and for testing.
OPENML = {
    "mnist": ("mnist_784", 1, 60000, 10000),
    "usps": ("USPS", 2, 7291, 2007),
    "letter": ("letter", 1, 15000, 5000),
    "gisette_valid": ("gisette", 2, 800, 200),
    "cifar10_5k": ("CIFAR_10_small", 1, 4000, 1000),
    "isolet1": ("isolet", 1, 1248, 312),
}
NEWSGROUPS = {"news20": None, "basehock": ["rec.sport.baseball", "rec.sport.hockey"]}
WORD_PAIRS = [
    *("kong-hong", "of-and", "san-francisco", "united-states", "los-angeles"),
    *("credit-card", "rights-reserved", "the-test", "time-job", "low-pay"),
]


class Data(NamedTuple):
    X: Any
    y: np.ndarray
    X_test: Any
    y_test: np.ndarray
    vocabulary: np.ndarray | None = None


def load(name: str) -> Data:
    """A set by name. Those in MADE need no file.

    "news20:tfidf" weights word counts, and "scmixology:log" is log(1 + 10000 * share of the row).
    "glosses:unit" has rows of unit length, whose Euclidean neighbours are those by cosine.
    """
    if name in MADE:
        return MADE[name]()
    if name.endswith(":tfidf"):
        data = load(name.removesuffix(":tfidf"))
        weigh = TfidfTransformer().fit(data.X).transform
        return data._replace(
            X=sparse.csr_array(weigh(data.X)), X_test=sparse.csr_array(weigh(data.X_test))
        )
    if name.endswith(":log"):
        data = load(name.removesuffix(":log"))
        X, X_test = (np.log1p(1e4 * A / A.sum(axis=1)[:, None]) for A in (data.X, data.X_test))
        return data._replace(X=X, X_test=X_test)
    if name.endswith(":unit"):
        data = load(name.removesuffix(":unit"))
        return data._replace(X=normalize(data.X), X_test=normalize(data.X_test))
    folder = os.environ.get("LPSKETCH_DATA")
    if folder and (file := Path(folder, f"{name}.npz")).exists():
        return _prepared(name, _read(file))
    remedy = f"Set LPSKETCH_DATA to a folder that has {name}.npz (see docs/benchmarks.md)."
    if name not in OPENML | NEWSGROUPS:
        raise SystemExit(f"scikit-learn cannot download {name}. {remedy}")
    try:
        return _fetch_text(name) if name in NEWSGROUPS else _fetch_table(*OPENML[name])
    except OSError as error:
        raise SystemExit(f"Could not download {name}: {error}. {remedy}") from error


def word_pairs() -> dict[str, np.ndarray]:
    """For each pair of words, how often each is in each news20 document. Shape (2, documents)."""
    data = load("news20")
    counts, words = sparse.vstack([data.X, data.X_test], format="csc"), list(data.vocabulary)
    return {
        pair: counts[:, [words.index(word) for word in pair.split("-")]].T.toarray().astype(float)
        for pair in WORD_PAIRS
    }


def photo_patches(n_rows: int = 60000, n_queries: int = 10000) -> Data:
    """16 x 16 colour patches of scikit-learn's two photographs, labelled by photograph and third.

    Queries come from every fifth strip of 32 columns, and share no pixel with a training row.
    """
    rng, sides = np.random.RandomState(0), {False: [], True: []}
    for number, photo in enumerate(load_sample_images().images):
        for third, band in enumerate(np.array_split(photo, 3)):
            for group in np.split(band, 4, axis=1):
                for is_query, strip in ((False, group[:, :128]), (True, group[:, 128:])):
                    patches = extract_patches_2d(strip, (16, 16)).reshape(-1, 768)
                    wanted = -(-(n_queries if is_query else n_rows) // 24)
                    chosen = patches[rng.permutation(len(patches))[:wanted]]
                    sides[is_query].append((chosen, np.full(len(chosen), 3 * number + third)))
    arrays = []
    for parts, count in zip(sides.values(), (n_rows, n_queries), strict=True):
        X, y = map(np.concatenate, zip(*parts, strict=True))
        order = rng.permutation(len(X))[:count]
        arrays += [X[order], y[order]]
    return Data(*arrays)


def distorted_digits(n_rows: int, n_queries: int, side: int = 28) -> Data:
    """scikit-learn's 8 x 8 digits at side x side, each turned, stretched and moved at random.

    Queries are made from a quarter of the images, and training rows from the others.
    """
    (images, labels), rng, arrays = load_digits(return_X_y=True), np.random.RandomState(0), []
    grid = np.indices((side, side)).reshape(2, -1) / (3.2 * side / 28) - 4.2
    sources = np.split(rng.permutation(len(images)), [3 * len(images) // 4])
    for source, count in zip(sources, (n_rows, n_queries), strict=True):
        drawn, parts = rng.choice(source, count), []
        for batch in np.array_split(drawn, -(-count // 50)):
            places = rng.normal(np.eye(2), 0.08) @ grid + rng.normal(3.5, 0.3, (2, 1))
            down, across = np.maximum(1 - abs(places[:, None] - np.arange(8)[:, None]), 0)
            parts.append(np.uint8(15.9 * images[batch] @ (down[:, None] * across).reshape(64, -1)))
        arrays += [np.vstack(parts), labels[drawn]]
    return Data(*arrays)


def shifted(images: np.ndarray, shift: tuple[int, int]) -> np.ndarray:
    return np.roll(images.reshape(-1, 28, 28), shift, axis=(1, 2)).reshape(len(images), -1)


def shifted_mnist() -> Data:
    """MNIST and nine copies of it, each moved by a pixel or two."""
    data = load("mnist")
    shifts = [*((down, right) for down in (0, 1, -1) for right in (0, 1, -1)), (0, 2)]
    X = np.vstack([shifted(data.X, shift) for shift in shifts])
    return data._replace(X=X, y=np.tile(data.y, len(shifts)))


def grey_photos() -> Data:
    """cifar10_5k in grey, in eight orientations, each cropped at random to 28 x 28."""
    data, rng, arrays = load("cifar10_5k"), np.random.RandomState(0), []
    for X, y in ((data.X, data.y), (data.X_test, data.y_test)):
        grey = X.reshape(-1, 32, 32, 3).mean(axis=3).astype(np.uint8)
        turned = [np.rot90(side, k, (1, 2)) for side in (grey, grey[:, ::-1]) for k in range(4)]
        corners = zip(np.vstack(turned), rng.randint(5, size=(8 * len(X), 2)), strict=True)
        crops = [image[top : top + 28, left : left + 28].ravel() for image, (top, left) in corners]
        arrays += [np.array(crops), np.tile(y, 8)]
    return Data(*arrays)


def token_embeddings() -> Data:
    """The token table of a sentence encoder (extra `bench`). The labels mean nothing."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    file = hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    with safe_open(file, "np") as tensors:
        table = tensors.get_tensor("embeddings.word_embeddings.weight")
    queries, X = np.split(np.random.RandomState(0).permutation(table), [3000])
    return Data(X, np.zeros(len(X), int), queries, np.zeros(len(queries), int))


MADE = {
    "digits": lambda: distorted_digits(60000, 10000),
    "wide_digits": lambda: distorted_digits(8000, 2000, side=160),
    "patches": photo_patches,
    "mnist_x10": shifted_mnist,
    "grey_photos": grey_photos,
    "tokens": token_embeddings,
}


def _prepared(name: str, data: Data) -> Data:
    """Embeddings in float32, and the tables with standardised columns."""
    if name in ("campaign", "cover"):
        scale = StandardScaler().fit(data.X).transform
        return data._replace(X=scale(data.X), X_test=scale(data.X_test))
    if name == "glosses":
        return data._replace(X=data.X.astype(np.float32), X_test=data.X_test.astype(np.float32))
    return data


def _read(file: Path) -> Data:
    with np.load(file) as arrays:

        def rows(key: str) -> Any:
            if key in arrays:
                return arrays[key]
            parts = tuple(arrays[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
            return sparse.csr_array(parts, shape=tuple(arrays[f"{key}_shape"]))

        train, test = (rows("X_train"), arrays["y_train"]), (rows("X_test"), arrays["y_test"])
        return Data(*train, *test, arrays.get("vocabulary"))


def _fetch_table(name: str, version: int, n_train: int, n_test: int) -> Data:
    X, y = fetch_openml(name, version=version, return_X_y=True, as_frame=False, parser="liac-arff")
    X, y = X[: n_train + n_test], y[: n_train + n_test]
    X = X.toarray() if sparse.issparse(X) else X
    if np.array_equal(X, X.clip(0, 255).round()):
        X = X.astype(np.uint8)
    return Data(X[:n_train], y[:n_train], X[n_train:], y[n_train:])


def _fetch_text(name: str) -> Data:
    train, test = (
        fetch_20newsgroups(subset=part, categories=NEWSGROUPS[name]) for part in ("train", "test")
    )
    counter = CountVectorizer(min_df=2, token_pattern="[a-z]+").fit(train.data)
    X, X_test = (sparse.csr_array(counter.transform(part.data)) for part in (train, test))
    return Data(X, train.target, X_test, test.target, counter.get_feature_names_out())
