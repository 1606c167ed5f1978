"""The public surface, the cost of importing it, and the README."""

import ast
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hdrm
from tests.support import trial

ROOT = Path(__file__).parents[1]


def signature(function):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(bare))


def members(cls):
    names = {*dir(cls), *inspect.get_annotations(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def surface(module=hdrm):
    """One line per public name. Objects that only hdrm builds show no constructor."""
    made_by_hdrm = {
        "ConfidenceRegion",
        "Diagnostics",
        "FitResults",
        "HDRMResults",
        "InnerProducts",
        "LocalResults",
        "RejectionRate",
        "SampleSize",
    }
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from surface(item)
        elif not inspect.isclass(item):
            yield path + signature(item)
        elif issubclass(item, Exception):
            yield f"{path} < {item.__base__.__name__}"
        else:
            yield path + ("" if name in made_by_hdrm else signature(item))
            for member in members(item):
                value = getattr(item, member, None)
                called = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{path}.{member}{signature(value) if called else ''}"


def test_the_public_surface_is_pinned():
    assert list(surface()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()
    modules = [module.name for module in pkgutil.walk_packages(hdrm.__path__, "hdrm.")]
    public = {name.removeprefix("hdrm.") for name in modules if "._" not in name}
    assert public == {"contrasts", "datasets", "estimators", "simulation"}


def imports_by_module():
    """Each file's imports from the package, the lazy ones and those for typing included."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "hdrm").rglob("*.py")
    }
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {full if full in paths else node.module for full in named}
    return imports


def test_no_files_import_each_other_in_a_circle():
    imports = imports_by_module()
    assert "hdrm._report.tables.summary" in imports["hdrm._results.results"]
    # This raises CycleError, with the files of a circle, if there is one.
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("hdrm._utils.errors") < order.index("hdrm")


def test_the_methods_page_points_to_code_that_exists():
    page = (ROOT / "docs" / "methods.md").read_text("utf-8")
    places = re.findall(r"`((?:_|estimators/)[\w/]+\.py)`: ([^|;]*)", page)
    assert len(places) > 15
    for file, names in places:
        source = (ROOT / "hdrm" / file).read_text("utf-8")
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", source), (file, name)


def test_the_readmes_example_is_the_one_its_command_runs_and_it_imports_little():
    example = (ROOT / "examples" / "quickstart.py").read_text(encoding="utf-8")
    shown = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    assert shown == [(ROOT / "examples" / "locate.py").read_text("utf-8"), example]
    report = "import sys; print(sorted({name.split('.')[0] for name in sys.modules}))\n"
    code = example.replace("print(res.summary())", report + "print(res.summary())")
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded, _, summary = done.stdout.partition("\n")
    assert not re.findall("'(numba|matplotlib|statsmodels|joblib|dask|tqdm)'", loaded)
    assert "mean profiles are parallel" in summary


def test_the_readme_quotes_the_sentence_that_its_first_example_prints(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "locate.py"))
    quoted = re.findall("^> (.*)", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert " ".join(quoted) == capsys.readouterr().out.strip()
    assert (tmp_path / "fertility.png").read_bytes().startswith(b"\x89PNG")


def test_the_citation_has_the_current_version():
    assert f"\nversion: {hdrm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("release", ["1.0", "1.1", "1.2"])
def test_every_released_name_and_argument_is_still_there(release):
    """Arguments may be added at the end, and the default method has become None."""
    line = r"([^(\n]+)(?:\((.*)\))?"
    current = dict(re.findall(line, "\n".join(surface())))
    text = Path(__file__).with_name(f"public_api_{release}.txt").read_text()
    for name, arguments in re.findall(line, text.replace("method='pearson'", "method=None")):
        assert current[name].startswith(arguments), name


@pytest.mark.parametrize("term", ["arm", "arm:week", "baseline"])
def test_one_test_with_its_sentence_runs_through_at_most_40_files(term):
    design = hdrm.RepeatedMeasuresDesign.from_formula(
        "observed ~ arm * week | id", trial(), covariates="baseline", missing="mar"
    )
    files, previous = set(), sys.getprofile()

    def note_file(frame, event, argument):
        if frame.f_code.co_name != "<module>":
            files.add(Path(frame.f_code.co_filename))

    sys.setprofile(note_file)
    try:
        design.test(term).sentence()
    finally:
        sys.setprofile(previous)
    assert 20 < sum(file.is_relative_to(Path(hdrm.__file__).parent) for file in files) <= 40


def test_the_warnings_page_lists_each_code_under_its_category():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "hdrm").rglob("*.py"))
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    sections = dict(zip(["validity", "data"], page.split("\n## Data warnings"), strict=True))
    for category, section in sections.items():
        codes = set(re.findall(rf'{category}_warning\(\s*"(\w+)"', source))
        assert sorted(codes) == sorted(re.findall(r"^\| `([a-z_]+)` \|", section, re.M))
