"""The blocks of the manual that are marked as tested run as they are written."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from assayline.demo.butter import write_samples
from tests.support.api import ADMIN_KEY
from tests.support.needs import program

ROOT = Path(__file__).parents[1]


def marked_block(page):
    return "".join(re.findall(r"<!-- tested -->\n```\w+\n(.*?)```", (ROOT / page).read_text(), re.S))


def run_page(page, service, tmp_path):
    program("curl"), program("jq")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {"URL": service.url, "KEY": ADMIN_KEY, "PATH": path}
    command = [program("bash"), "-euo", "pipefail", "-c", marked_block(page)]
    return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)


def test_examples_of_the_studies_end_in_recommended_settings(service, tmp_path):
    output = run_page("docs/studies.md", service, tmp_path)
    last = json.loads(output[output.rindex("\n{\n") :])
    assert (last["recommended"]["settings"]["lamp"], {"scans", "lamp"} <= set(last["model"]["coefficients"])) == (
        "bright",
        True,
    )
    for field in ("ieci", "j_score", "shift", "size_at_gate", "shannon"):
        assert re.search(rf'"{field}": ?-?\d', output)


def test_walk_through_of_the_readme_ends_in_a_decision(service, api, tmp_path):
    output = run_page("README.md", service, tmp_path)
    assert json.loads(output[output.rindex("{") :])["verdicts"] == ["compliant"]
    assert "fit to decide" in output
    assert len(api.items("/v1/decisions", sensor="line-2")) == 1


def test_notebook_example_ends_in_a_decision_without_loading_the_server(tmp_path):
    write_samples(tmp_path / "assayline-samples")
    block = marked_block("docs/library.md")
    script = block + "import sys; assert not {'fastapi', 'sqlalchemy'} & set(sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    assert len(block.splitlines()) <= 10
    assert "fit to decide" in output
    assert "Decision(compliant=True" in output


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            headings = re.findall(r"^#+ (.+)", (page.parent / target).read_text(), re.M)
            assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)], (
                f"{page.name}: {target}"
            )
