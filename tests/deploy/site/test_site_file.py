import re

import pytest

from dopplernet.deploy.site.loading import bundled_sites, load_site
from dopplernet.formats.text import InputError
from tests.support import site_text

WALK = site_text("walk")


@pytest.mark.parametrize("name", bundled_sites())
def test_each_bundled_site_loads(name):
    assert load_site(name).site.name == name


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WALK.replace("speed_mps", "speed"), "tag 'walker': unknown key 'speed'; did you mean 'speed_mps'?"),
        (WALK + "[emulaton]", "unknown key 'emulaton'; did you mean 'emulation'?"),
        (WALK.replace('"a2"', '"a1"'), "anchor 'a1': id is a duplicate, also used by the anchor above; rename one"),
        (WALK.replace('"mast"', '"world"'), "assistant 'world': id is taken"),
        (WALK.replace('"mast"', '"=1+1"'), "assistant '=1+1': id must be"),
        (re.sub(r'.*"a[5-8]".*', "", WALK), "anchor: a tag needs 5 or more; add 1 more [[anchor]]"),
        (WALK.replace("[25, 12, 2.5]", "[25]"), "assistant 'mast': position must be a list of length >= 2"),
        (WALK.replace("[25, 12, 2.5]", "[25, nan]"), "assistant 'mast': position[1] must be a number >="),
        (WALK.replace("position = [25, 12, 2.5]", ""), "assistant 'mast': the key 'position' is missing; add it"),
        (WALK.replace("[[assistant]]", "[assistant]"), "write [[assistant]]"),
        (WALK + "[emulation]\nloss = 20", "emulation.loss must be a number < 1.0"),
        (WALK + '[tracking]\nfilter = "cnls"', "tracking.filter: there is no 'cnls'; did you mean"),
        (WALK.replace("version = 1", "version = 2"), "version is 2, and this release reads 1"),
        (WALK + '[[anchor]]\nid = "a9"', "add the entry to that list"),
        ("[site\n", "line 1"),
    ],
    ids=lambda value: value[:40] if "\n" not in value else "",
)
def test_a_wrong_site_file_names_the_key_and_the_remedy(tmp_path, text, words):
    (path := tmp_path / "yard.toml").write_text(text)
    with pytest.raises(InputError, match=f"yard.toml: .*{re.escape(words)}"):
        load_site(str(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_site_file_may_come_from_windows(tmp_path, encoding):
    (path := tmp_path / "yard.toml").write_text("# café\n" + WALK, encoding=encoding, newline="\r\n")
    assert load_site(str(path)) == load_site("walk")
