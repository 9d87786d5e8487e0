"""Fetch a benchmark's file: checked against its MD5 sum, and given its name only once it is whole."""

import hashlib
import http.client
import math
import os
import tempfile
import urllib.request
from pathlib import Path
from typing import IO

from data import UserError
from harness.messages import progress, say

PEMS = (
    "https://zenodo.org/records/7816008/files/{file}?download=1",
    "https://raw.githubusercontent.com/guoshnBJTU/ASTGNN/9c2e19b98c4cedf1f35214d8789685b6381b3aad/data/{name}/{file}",
)
SPEEDS = ("https://zenodo.org/records/5724362/files/{file}?download=1",)
DCRNN = (
    "https://raw.githubusercontent.com/liyaguang/DCRNN/602afd9d767d3aa1c9b3eac51710d6aeee12c227/data/sensor_graph/{file}",
)
FILES: dict[str, tuple[str, tuple[str, ...]]] = {
    "PEMS03.npz": ("651add9bb9eaf7f5eda2f2ee8778a182", PEMS),
    "PEMS03.csv": ("e6cf2ef1e1a9957aeec678a30b7ce7a7", PEMS),
    "PEMS03.txt": ("a52b864fbbe9d852ebdd08f6191a987f", PEMS),
    "PEMS04.npz": ("5238832691101da85fcac772a32051da", PEMS),
    "PEMS04.csv": ("3990731ec980019a875a6d5723523855", PEMS),
    "PEMS07.npz": ("978d3d9b85fe640a446983a34271a48d", PEMS),
    "PEMS07.csv": ("cea609fed853ade176cb1c5eae0aeda0", PEMS),
    "PEMS08.npz": ("2a528d169c0d90294c9e24288a430132", PEMS),
    "PEMS08.csv": ("5e507b2b18d9235e95b63a20221cd4c5", PEMS),
    "METR-LA.csv": ("7c463fcbd28ecc6c9cd93e1ca120aaaa", SPEEDS),
    "adj_mx_METR-LA.pkl": (
        "55996dfce3e39cc981e6e42e3f427da8",
        (*SPEEDS, DCRNN[0].format(file="adj_mx.pkl")),
    ),
    "PEMS-BAY.csv": ("c8dea58987a5882e946217c22fdb8256", SPEEDS),
    "adj_mx_bay.pkl": ("55d25daceac847312b7748c59ded6f77", DCRNN),
}
USER_AGENT = "stdmae/0.1"  # Zenodo is reported to refuse Python's own
BLOCK, MOST = 2**16, 2**30  # bytes a read, and far more than any of these files has


def fetch(url: str, file: IO[bytes], md5: str, label: str) -> None:
    digest = hashlib.md5(usedforsecurity=False)
    request = urllib.request.Request(url, headers={"User-Agent": USER_AGENT})
    with urllib.request.urlopen(request, timeout=60) as response:
        size = min(response.length or MOST, MOST)
        for _ in progress(range(math.ceil(size / BLOCK)), label):
            if not (block := response.read(BLOCK)):
                break
            file.write(block)
            digest.update(block)
        if response.length:  # bytes that were promised and never came
            raise OSError("the connection was cut")
    if digest.hexdigest() != md5:
        raise OSError("wrong checksum")


def download(path: Path) -> None:
    md5, sources = FILES[path.name]
    path.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    for url in (source.format(name=path.stem, file=path.name) for source in sources):
        say(f"downloading {url}")
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".download-") as folder:
            try:
                with Path(folder, path.name).open("wb") as file:
                    fetch(url, file, md5, path.name)
            except (OSError, http.client.HTTPException) as error:
                failures.append(f"{url} ({error})")
            else:
                return os.replace(file.name, path)
    raise UserError(
        f"could not download {'; '.join(failures)}.\nTry again, or put the file at {path} yourself"
    )
