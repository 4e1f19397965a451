"""What a release offered is still offered. Additions pass; a removal or a change fails."""

from pathlib import Path

from surface import surface


def test_the_released_surface_is_whole():
    released = set(Path(__file__).with_name("surface-0.1.0.txt").read_text().splitlines())
    assert len(released) > 1000
    assert sorted(released - surface()) == []
