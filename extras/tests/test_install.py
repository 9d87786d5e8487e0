import shutil
import zipfile

from extras.tests.support import PAPERS, ROOT, python


def test_the_installed_commands_run_beside_a_users_own_data_py(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "datasets"))
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=source)
    (wheel,) = tmp_path.glob("*.whl")
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {
        "stdmae"
    }
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, cwd=tmp_path)
    work.mkdir()
    for name in ("data", "model", "harness", "extras", "pretrain", "forecast"):
        (work / f"{name}.py").write_text("raise SystemExit('the wrong module')")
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
