"""Every code block in the README and the docs runs, and so does every example in a docstring."""

import doctest
import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import drotorch as package
from drotorch.cli.arguments import build_parser
from scripts.manual import public
from tests.support.paths import ROOT, STARTUP
from tests.support.processes import ModuleProcess

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What keeps a command short, offline, and from running this test again.
SHORTENED = {
    "scripts/benchmark.py": "scripts/benchmark.py --quick",
    "paper.quadratic": "paper.quadratic --sizes 1 --passes 4",
    "paper.nonlinear": "paper.nonlinear --runs 2",
    "--model mlp --passes 20": "--model mlp --passes 2 --radius 0.1 --test-fraction 0",
    "-m venv": "-m venv --without-pip",  # It finds the installed one.
    ".venv/bin/pip": ".venv/bin/python -m pip",
    "--standalone": "--standalone --local-addr=127.0.0.1",
    "torch==2.13.0": f"torch=={version('torch')}",
    "-m pytest": "-m pytest tests/optim/test_inclusion.py -k by_hand --dist no -n 0 #",
}
INSTALLED = [path for path in sys.path if path.endswith("-packages")]
ENVIRONMENT = {
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    "PYTHONPATH": os.pathsep.join([*INSTALLED, str(STARTUP)]),
    "PIP_NO_INDEX": "1",
    "PIP_NO_BUILD_ISOLATION": "0",  # Pip reads this one inverted.
}


def blocks_of(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_blocks(page, drotorch, tmp_path, monkeypatch):
    """A page's blocks run in order, in a copy of the project. Blocks of `text` show output or formulas."""
    for name in ("drotorch", "examples", "scripts", "tests"):
        shutil.copytree(ROOT / name, name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, name)
    if "from_pretrained(" in page.read_text("utf-8"):
        importlib.import_module("tests.support.tiny_pretrained").substitute(monkeypatch)
    names = {}
    for language, code in blocks_of(page):
        assert language in ("python", "sh", "text")
        if language == "python" and (file := re.match(r"# (\w+\.py)\n", code)):
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            run_line(line, drotorch)


def run_line(line, drotorch):
    if line.startswith("drotorch "):
        outcome = drotorch(line.removeprefix("drotorch "))
        assert outcome.status == 0, (line, outcome.err)
        return
    for long, short in SHORTENED.items():
        line = line.replace(long, short)
    if paper := re.fullmatch(r"python -m (examples\.paper\.(\w+)) (.*--out (\S+).*)", line):
        module, name, arguments, folder = paper.groups()
        assert ModuleProcess(module, *arguments.split()).wait() == 0 and Path(folder, f"{name}.png").exists()
        return
    done = subprocess.run(line, shell=True, env=os.environ | ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0 and "| failed" not in done.stdout, (line, done.stdout, done.stderr)


@pytest.mark.slow
def test_the_text_classifier_trains_the_real_model(tmp_path, monkeypatch):
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    try:
        AutoTokenizer.from_pretrained(name)
        pretrained = AutoModel.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks_of(ROOT / "docs/fine-tuning.md")[0][1], names)
    before, after = (model.get_input_embeddings().weight.cpu() for model in (pretrained, names["model"]))
    assert 0 < (after - before).abs().max() < 1e-3
    assert 0 < names["trainer"].evaluate()["eval_group_kitchen_loss"] < 1


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(package.__path__, "drotorch.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    assert sum(result.attempted for result in results) > 20 and not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_exactly_the_public_names():
    assert sorted(public.listed()) == sorted(public.exported())


def test_the_reference_shows_inherited_methods_and_no_internal_ones():
    objective = public.members(package.WassersteinDRO)
    assert {"forward", "loader", "param_groups", "worst_case", "passes"} <= set(objective)
    assert "attained_loss" not in objective and "zero_grad" not in objective
    assert {"fit", "predict", "worst_case_loss"} <= set(public.members(package.linear.WassersteinClassifier))


def test_every_flag_is_in_the_manual():
    pages = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("command-line.md", "files.md"))
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in re.findall(r"--[\w-]+", command.format_usage())}
    assert not [flag for flag in flags if f"`{flag}" not in pages]
