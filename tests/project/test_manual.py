"""The commands of the README and the tutorials run as typed, and the manual builds into a site."""

import os
import re
import subprocess
from pathlib import Path

import factory
import pytest
from harness import BIN, ROOT, need

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/tutorials/*.md"))]

# All that is changed in the commands: their sizes.
SMALLER = {
    r"make demo": r"\g<0> DEMO='--rows 200 --epochs 1 --evaluations 50'",
    r"(published\.toml) -n \d+": r"\1 -n 2",
    r"-n (5000|10000|20000)\b": "-n 200",
    r"-n 100000\b": "-n 300",
    r"--epochs (12|20)\b": "--epochs 1",
    r"factory fit": r"\g<0> --evaluations 50",
}

# `make test` is what runs this, after `make install`; and CI has run `make horovod`.
PREAMBLE = """set -euxo pipefail
make() { command make --old-file=install --old-file=test --old-file=horovod "$@"; }
"""


def script_of(page):
    steps = []
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
        steps.append(code if language == "sh" else f"python - <<'END'\n{code}END\n")
    return "".join(steps)


@pytest.fixture
def clone(tmp_path):
    """The repository with its environment and its downloads, and without anything that was made."""
    for name in ("Makefile", "examples", "jobs", "train.py"):
        (tmp_path / name).symlink_to(ROOT / name)
    (ROOT / ".cache").mkdir(exist_ok=True)
    (tmp_path / ".cache").symlink_to(ROOT / ".cache")
    (tmp_path / ".venv").symlink_to(BIN.parent)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_commands_of_a_page(page, clone):
    script = script_of(page)
    assert "factory" in script
    if "sbatch" in script:
        settings = Path(os.environ.get("SLURM_CONF", os.devnull)).read_text()
        need("neuro-factory-test" in settings, "no test cluster is running; see tools/slurm.sh")
    if "horovod" in script:
        need((BIN / "horovodrun").exists(), "Horovod is not built; `make horovod` builds it")
    for typed, smaller in SMALLER.items():
        script = re.sub(typed, smaller, script)
    paths = [str(ROOT / "tests/loopback"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": ":".join(paths)}
    result = subprocess.run(
        ["bash", "-c", PREAMBLE + script], cwd=clone, env=environment,
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        timeout=1200,
    )  # fmt: skip
    jobs = "".join(log.read_text() for log in clone.glob("slurm-*.out"))
    print(result.stdout, jobs)
    assert result.returncode == 0


def test_no_command_is_chained():
    """Under `set -e`, a command that fails before `&&` would not fail the test above."""
    assert not [page.name for page in PAGES if "&&" in script_of(page)]


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / "README.md").read_text())
    assert links and not [link for link in links if not (ROOT / link).exists()]


def test_every_page_is_in_the_menu():
    menu = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.M)
    pages = [str(page.relative_to(ROOT / "docs")) for page in ROOT.glob("docs/**/*.md")]
    assert sorted(menu) == sorted(pages)


def test_the_site_builds_and_asks_no_other_host(tmp_path):
    """The build is strict: a broken link or anchor fails it."""
    subprocess.run([BIN / "python", ROOT / "tools/build_site.py", tmp_path], check=True)
    site = tmp_path / "site"
    api = (site / "reference/api.html").read_text()
    assert not [name for name in factory.__all__ if f"factory.{name}" not in api]
    assert "<blockquote>" not in api  # what >>> becomes under another heading than "Examples:"
    assert "--junction-potential" in (site / "reference/commands.html").read_text()
    for page in site.rglob("*.html"):
        text = page.read_text()
        assert not re.findall(r'<(?:link|script|img)[^>]*="(?:https?:)?//[^>]*', text)
        for picture in re.findall(r'<img[^>]* src="([^"]+)"', text):
            assert (page.parent / picture).exists()
