import compileall
import shutil
import zipfile

from extras.tests.support import PAPERS, ROOT, python


def install(tmp_path, target):
    """Build a copy of the checkout, and install it. Gives the copy, the site and an empty folder."""
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "datasets"))
    python("-m", "hatchling", "build", "-t", target, "-d", tmp_path, cwd=source)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"stdmae"}
    assert not [name for name in names if "/tests/" in name]
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, cwd=tmp_path)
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
        "from stdmae import model, pretrain; import stdmae.extras.readers\n"
        "assert pretrain.MaskedAutoencoder is model.MaskedAutoencoder\n"
        "print(model.EDITED)"
    )
    said = python("-c", script, cwd=work, PYTHONPATH=f"{work}:{site}").stdout
    assert said.strip() == "after the install"


def test_the_installed_commands_run_beside_a_users_own_data_py(tmp_path):
    _, site, work = install(tmp_path, "wheel")
    path, brief = f"{work}:{site}", [*PAPERS, "--epochs", 1]
    python(
        site / "bin/stdmae-pretrain",
        *brief,
        "--masks",
        "spatial",
        "--dim",
        8,
        cwd=work,
        PYTHONPATH=path,
    )
    stage2 = [
        site / "bin/stdmae-forecast",
        *brief,
        "--encoders",
        "spatial",
        "--model",
        "stid",
        "--dim",
        4,
    ]
    assert "historical inertia" in python(*stage2, cwd=work, PYTHONPATH=path).stdout
    released = "from stdmae.model import Autoencoder; from stdmae.pretrain import Training, say"
    released += "; import stdmae.extras.readers; from stdmae.extras import cache"
    released += "; from stdmae.extras.released import History"
    python("-c", released, cwd=work, PYTHONPATH=path)
    shipped = [site / "bin/stdmae-forecast", "--predict", "simulated", "--data", "demo"]
    python(*shipped, cwd=work, PYTHONPATH=path)
    assert (work / "forecast.csv").exists()
    modules = "pkgutil.walk_packages(stdmae.__path__, 'stdmae.')"
    everything = f"import pkgutil, stdmae; [__import__(m.name) for m in {modules}]"
    python("-c", everything, cwd=work, PYTHONPATH=path)
