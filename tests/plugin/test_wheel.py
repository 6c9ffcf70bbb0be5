import shutil
import sys
import zipfile

from plugin.programs import ROOT


def test_the_wheel_holds_every_module_the_loader_and_the_configs(launch, tmp_path):
    source = tmp_path / "source"
    for folder in ("paradin_petsc", "configs"):
        shutil.copytree(
            ROOT / folder, source / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in (ROOT / "pyproject.toml", *ROOT.glob("README.md")):
        shutil.copy(file, source)
    expected = {str(path.relative_to(source)) for path in source.glob("paradin_petsc/**/*.py")}
    expected |= {str(path.relative_to(source)) for path in source.glob("paradin_petsc/**/*.[ch]")}
    assert {"paradin_petsc/plugin/loader.c", "paradin_petsc/lanes/vectors.h"} < expected
    expected.add("paradin_petsc/configs/heat.yaml")

    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    done = launch([sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, source])
    assert done.returncode == 0, done.stdout + done.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert expected - set(zipfile.ZipFile(wheel).namelist()) == set()
