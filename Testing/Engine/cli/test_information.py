import json
import subprocess
import sys

from atlasfusion.cli.main import main
from atlasfusion.fusion.table import METHODS, resolve
from Engine.fusion import reference


def test_every_method_and_parameter_is_listed(capsys):
    assert main(["methods"]) == 0
    text = capsys.readouterr().out
    assert all(f"{name}: " in text and all(one.name in text for one in METHODS[name].parameters) for name in METHODS)
    main(["methods", "--json"])
    assert [method["name"] for method in json.loads(capsys.readouterr().out)["methods"]] == list(METHODS)
    main(["methods", "joint"])
    assert "radius of a patch" in capsys.readouterr().out


def test_defaults_as_printed_can_be_given_back():
    for name, method in METHODS.items():
        assert resolve(name, {one.name: one.default_text for one in method.parameters}) == resolve(name, {})


def test_listing_methods_does_not_wait_for_numpy():
    code = "import sys, atlasfusion.cli.main as cli; cli.build_parser(['fuse', 'average']); cli.main(['methods'])"
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('numpy' in sys.modules)"], check=True)


def test_the_reference_page_is_current():
    page = reference.PAGE.read_text(encoding="utf-8")
    assert page == reference.updated(page), "Run python Testing/Engine/fusion/reference.py"
