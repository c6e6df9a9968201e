"""Real data sets: read from a folder if they are there, else downloaded from their sources.

The data belongs to its publishers; docs/reproduction.md credits each set.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs
import scipy.io
import scipy.sparse as sp

_HOST = "https://raw.githubusercontent.com/"
_BESIDE_CLONE = Path(__file__).resolve().parents[2] / "shared" / "data"


class Dataset(NamedTuple):
    X: Any
    y: np.ndarray
    feature_names: list[str]


class Source(NamedTuple):
    """`X` and `y` are paths into the file; if `X` is a data frame, `y` is one of its columns.

    `rows` is the path of the rows to keep, counted from one. `names` is that of the features'
    names, or another source whose columns carry them, if X's own labels are not those.
    """

    location: str
    sha256: str
    shape: tuple[int, int]
    X: str
    y: str
    rows: str | None = None
    names: "str | Source | None" = None


_RDA = "cran/rda/4745f9fb3b150c18a94a5f5929c4e190cabe6139/data/"
_SPLS = "cran/spls/e3a2ab62ead4c84f78baf81bd3ecda4e70316961/data/"
_QUANTREG = "cran/quantreg/43abb16645d5e78d1377896ebd19d760efd2ace9/data/"
_TEXT = "Saeidhoseinipour/NMTFcoclust/6c12fd903742acebd43a7b214ec95ff4a0e0e1ef/Datasets/"
_GOLUB = Source(
    "ramhiser/datamicroarray/a95f6f68ed3debf48ee54f198435fa12aa655b16/data/golub.RData",
    "594f5507597fb2352d210c803a88a218fbf6d1f2705372029e5738815216747b",
    (72, 7129), "golub/x", "golub/y",
)  # fmt: skip
SOURCES = {
    "colon": Source(
        _RDA + "colon.rda",
        "fbfe8c7c38961443b202e19494d6614bc1f0e18e75a40093f4c1a30e6a3aa759",
        (62, 2000), "colon.x", "colon.y",
    ),
    "srbct": Source(
        "cran/ISLR/b72e0cec2b394ac340680fe19fa0b8e7d10e07ab/data/Khan.rda",
        "d0114565959a316c1bd534b254a59207b38c8eb6427807195913cd7f86589e06",
        (63, 2308), "Khan/xtrain", "Khan/ytrain",
    ),
    "lymphoma": Source(
        _SPLS + "lymphoma.RData",
        "932cc4efeb7fff81b96233eb2e8fd55dc00aa0ccf25c672a4b957dded3c889a8",
        (62, 4026), "lymphoma/x", "lymphoma/y",
    ),
    "brain": Source(
        _RDA + "brain.rda",
        "08b9b6fffdddd3dac0c9a37512584b31b8659fbbcc10161f0b93d6d1ac0de32a",
        (42, 5597), "brain.x", "brain.y",
    ),
    "prostate": Source(
        _SPLS + "prostate.RData",
        "834b9a449dd122adce672e95185510bd2810b3d878b82dcf2a2b3a5d8cd38a2d",
        (102, 6033), "prostate/x", "prostate/y",
    ),
    "leukemia": Source(
        "cran/SIS/97c211f37ec3a8493bc2f55104dc4d2494bb825b/data/leukemia.train.rda",
        "9e3533b88e62f7f7f96039a77ae22cb3fe7b5bdd4ebe93b09adc57f9a248f6ea",
        (38, 7129), "leukemia.train", "leukemia.train/V7130", names=_GOLUB,
    ),
    "reuters21578": Source(
        _TEXT + "Reuters21578.mat",
        "2e442026efc64cfbcd3a531b4bc99b21eed6c5463276dbfa69d096f91dd5c245",
        (8293, 18933), "fea", "gnd",
    ),
    "20newsgroups": Source(
        _TEXT + "20Newsgroups.mat",
        "dc1418f7291a4c09a4ab3b6a7d31c129d6edad7643ac5ec6bdaf67180a000ae8",
        (11314, 26214), "fea", "gnd", rows="trainIdx",
    ),
    "tdt2": Source(
        _TEXT + "TDT2.mat",
        "a28844f8bf18076838ede0d7554c8c2476d6b6d1c7eb57558e7288e10d16fde9",
        (9394, 36771), "fea", "gnd",
    ),
    "colon_raw": Source(
        "cran/plsgenomics/8c770daf139b94f6dd073529a53863d6db902a98/data/Colon.rda",
        "c0138c39df533b6a122133ec4fe9f63cbced94e7462990262da33f2836cc2e06",
        (62, 2000), "Colon/X", "Colon/Y", names="Colon/gene.names",
    ),
    "eyedata": Source(
        "cran/flare/84c4e9f581ca3aea4670b579887a49a163fe9bfb/data/eyedata.rda",
        "2b15827ead1923cc619fdf9b65dfd81b9fbd440d58f1b7d008b24bcc2fdbb2a8",
        (120, 200), "x", "y",
    ),
    "eyedata_wide": Source(
        "cran/RaSEn/eba0e58f31cd5a451880db9f714d9c9d797dc9d6/data/rat.rda",
        "175827591a44c3570d9020712edc931670aed2678a90f5bca32268336755931a",
        (120, 18975), "rat/x", "rat/y",
    ),
    "riboflavin": Source(
        "cran/hdi/3eb71fb52b3c0f5213b1283d5f0317b91f6a133a/data/riboflavin.RData",
        "ff5c2257a46367992cfb329041ffb5fef77663761811fef8c55043c274d8d2c5",
        (71, 4088), "riboflavin/x", "riboflavin/y",
    ),
    "barro": Source(
        _QUANTREG + "barro.rda",
        "532130727a1c252dbe8706a6f481d5b7e90ae95cdd518d981d12ded4cc70e661",
        (161, 13), "barro", "barro/y.net",
    ),
    "engel": Source(
        _QUANTREG + "engel.rda",
        "098c8d7cb3a0bca51a86215a03036a0c5df854e8661bea074b625777056ca550",
        (235, 1), "engel", "engel/foodexp",
    ),
}  # fmt: skip
TEXT_SETS = ("reuters21578", "20newsgroups", "tdt2")
DENSE_SETS = tuple(name for name in SOURCES if name not in TEXT_SETS)


def local_file(name: str) -> Path | None:
    folders = [os.environ.get("JAXQR_DATA"), _BESIDE_CLONE]
    candidates = (Path(folder).expanduser() / f"{name}.npz" for folder in folders if folder)
    return next((file for file in candidates if file.is_file()), None)


def load(name: str) -> Dataset:
    if name not in SOURCES:
        raise SystemExit(f"Unknown data set {name!r}. Choose one of: {', '.join(SOURCES)}.")
    if file := local_file(name):
        return _from_npz(file)
    try:
        return download(SOURCES[name], _HOST, platformdirs.user_cache_path("jaxqr"))
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Could not download {name}: {error}\nOr put {name}.npz, with arrays X and y, "
            "in the folder that JAXQR_DATA names."
        ) from error


def _from_npz(file: Path) -> Dataset:
    with np.load(file, allow_pickle=False) as arrays:
        if "X" in arrays:
            X = arrays["X"]
        else:
            parts = arrays["data"], arrays["indices"], arrays["indptr"]
            X = sp.csc_matrix(parts, shape=tuple(arrays["shape"]))
        return _dataset(X, arrays["y"], arrays.get("feature_names"))


def download(source: Source, host: str, cache: Path) -> Dataset:
    import pooch

    file = pooch.retrieve(host + source.location, f"sha256:{source.sha256}", path=cache)
    dataset = (_from_matlab if file.endswith(".mat") else _from_r)(file, source)
    if dataset.X.shape != source.shape:
        raise ValueError(f"{file} holds a matrix of shape {dataset.X.shape}, not {source.shape}")
    if isinstance(source.names, Source):
        return dataset._replace(feature_names=download(source.names, host, cache).feature_names)
    return dataset


def _from_matlab(file: str, source: Source) -> Dataset:
    arrays = scipy.io.loadmat(file, spmatrix=False)
    rows = arrays[source.rows].ravel().astype(int) - 1 if source.rows else slice(None)
    return _dataset(sp.csr_matrix(arrays[source.X])[rows].tocsc(), arrays[source.y][rows], None)


def _from_r(file: str, source: Source) -> Dataset:
    import rdata

    # Without constructors a data frame stays a dictionary, so it may hold a matrix.
    with warnings.catch_warnings(action="ignore"):
        objects = rdata.read_rda(file, constructor_dict={})

    def at(path: str) -> Any:
        value = objects
        for key in path.split("/"):
            value = value[key]
        return value

    X, y = at(source.X), at(source.y)
    names: Any
    if isinstance(X, dict):
        columns = {name: column for name, column in X.items() if column is not y}
        X, names = np.column_stack(list(columns.values())), list(columns)
    else:
        names = (
            X.coords[X.dims[1]].values if hasattr(X, "coords") and X.dims[1] in X.coords else None
        )
        X = np.asarray(X)
    return _dataset(X, y, at(source.names) if isinstance(source.names, str) else names)


def _dataset(X: Any, y: Any, names: Any) -> Dataset:
    names = [f"x{j}" for j in range(X.shape[1])] if names is None else list(map(str, names))
    return Dataset(X.astype(float), np.asarray(y, float).ravel(), names)
