from dataclasses import replace

import pytest

from lutllm_train.errors import LutllmError
from lutllm_train.export.accelerator.device import BUNDLED, load_device


def test_the_v80_has_the_papers_peaks(v80):
    assert 2 * v80.resources.int8_macs * v80.clock_hz / 1e12 == pytest.approx(25, rel=0.01)
    assert 2 * v80.resources.fp32_macs * v80.clock_hz / 1e12 == pytest.approx(5.3, rel=0.03)
    assert v80.design.table_bytes_per_cycle * v80.clock_hz == 256e9


def test_a_file_with_a_base_changes_only_what_it_names(v80, device_file):
    device = load_device(device_file("[card]", "clock_mhz = 312.5", "[timing.calibrated]", "step_fill = 0"))
    card, timing = replace(v80.card, clock_mhz=312.5), replace(v80.timing, step_fill=0)
    assert device == replace(v80, name="mine", card=card, timing=timing)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_whole_file_as_windows_saves_it(v80, tmp_path, encoding):
    path = tmp_path / "copy.toml"
    path.write_text("# 10 µs\n" + BUNDLED["v80"].read_text(), encoding=encoding, newline="\r\n")
    assert load_device(path) == v80


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["[card]", "clock_mz = 300"], "card.clock_mz is not a setting; use clock_mhz"),
        (["clock_mhz = 300"], "clock_mhz is not a setting"),
        (["[timing.calibrate]"], "timing.calibrate is not a setting; use calibrated"),
        (["[card]", "clock_mhz = 0"], "card.clock_mhz is 0"),
        (["[card]", "clock_mhz = nan"], "card.clock_mhz is nan"),
        (["[card]", 'clock_mhz = "250"'], "card.clock_mhz is '250'"),
        (["[design]", "lanes = 1.5"], "use a whole number above 0"),
        (["[design]", "lanes = true"], "design.lanes is True"),
        (["[timing.calibrated]", "step_fill = -1"], "use a whole number from 0"),
        (["card = 3"], r"no \[card\] section"),
        (["[card"], "a device file is TOML"),
        (["[card]", "hbm_gb_per_s = 100"], "reads 1280 bytes a cycle"),
    ],
)
def test_mistakes_are_named(device_file, lines, message):
    with pytest.raises(LutllmError, match=f"mine.toml: .*{message}"):
        load_device(device_file(*lines))


@pytest.mark.parametrize(
    ("text", "message"),
    [("[card]\nclock_mhz = 300", "card.hbm_gb is missing"), ('base = "u280"', "base is 'u280'")],
)
def test_nothing_is_inherited_unasked(tmp_path, text, message):
    (tmp_path / "card.toml").write_text(text)
    with pytest.raises(LutllmError, match=message):
        load_device(tmp_path / "card.toml")


def test_an_unknown_device_lists_the_bundled_ones():
    with pytest.raises(LutllmError, match="one of: v80"):
        load_device("u280")
