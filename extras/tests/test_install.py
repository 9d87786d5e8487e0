import compileall
import shutil
import zipfile
from functools import partial

from extras.tests.support import PAPERS, ROOT, TINY, array_flags, python

EVERY_IMPORT = """
import pkgutil, stdmae
for module in pkgutil.walk_packages(stdmae.__path__, "stdmae."):
    __import__(module.name)
"""


def install(tmp_path, target):
    """Build a copy of the checkout, and install it. Gives the copy, the site and an empty folder."""
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "datasets"))
    python("-m", "hatchling", "build", "-t", target, "-d", tmp_path, cwd=source)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"stdmae"}
    assert not [name for name in names if "/tests/" in name]
    shipped = {f"stdmae/{path.relative_to(ROOT)}" for path in ROOT.glob("extras/weights/**/*.*")}
    assert target != "wheel" or shipped <= set(names)
    offline = ["--no-deps", "--no-index", "--no-compile"]
    python("-m", "pip", "install", *offline, "--target", site, wheel, cwd=tmp_path)
    work.mkdir()
    for name in ("data", "model", "harness", "extras", "pretrain", "forecast"):
        (work / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    return source, site, work


def test_an_edit_reaches_an_editable_install(tmp_path):
    source, site, work = install(tmp_path, "wheel:editable")
    with (source / "model.py").open("a") as file:
        file.write("EDITED = 'after the install'\n")
    compileall.compile_file(source / "pretrain.py", quiet=1)  # as a run in the checkout does
    script = (
        "from stdmae import model, pretrain; import stdmae.extras.compare\n"
        "assert pretrain.MaskedAutoencoder is model.MaskedAutoencoder\n"
        "print(model.EDITED)"
    )
    said = python("-c", script, cwd=work, PYTHONPATH=f"{work}:{site}").stdout
    assert said.strip() == "after the install"


def test_the_installed_commands_run_beside_a_users_own_data_py(tmp_path):
    _, site, work = install(tmp_path, "wheel")
    run = partial(python, cwd=work, PYTHONPATH=f"{work}:{site}", PYTHONDONTWRITEBYTECODE="")
    flags = array_flags(work, sensors=3, days=2)
    run(site / "bin/stdmae-pretrain", *flags, *TINY, "--masks", "spatial")
    stid = ["--encoders", "spatial", "--model", "stid", "--dim", 4]
    assert "historical inertia" in run(site / "bin/stdmae-forecast", *flags, *PAPERS, *stid).stdout
    run(site / "bin/stdmae-forecast", "--predict", "simulated", "--data", "flow.npy")
    assert (work / "forecast.csv").exists()
    run("-c", "from stdmae import pretrain; pretrain.load_pretrained('PEMS08/temporal.pt')")
    run("-c", EVERY_IMPORT)
