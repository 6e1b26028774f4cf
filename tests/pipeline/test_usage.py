import pytest

from rppg_torch.cli import main


@pytest.mark.parametrize("options", [["--roi", "a", "0", "5", "5"], ["--window"], ["--windo", "5"]])
def test_a_usage_error_ends_its_sentence_once(capsys, options):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "clip.mp4", *options])
    cause = " ".join(capsys.readouterr().err.split()).removesuffix(" See --help.")
    assert cause.endswith((".", "?")) and not cause.endswith("..")
