"""What stops a node from starting is one message, with what to do."""

from harness import EXAMPLES, KEDGE


def test_a_runtime_directory_too_long_for_a_socket(namespace):
    home = namespace()
    folder = home.folder / ("long" * 30)
    folder.mkdir()
    node = home.start(KEDGE, "run", "--config", EXAMPLES / "node.toml", RUNTIME_DIRECTORY=folder)
    assert node.wait() == 1
    assert "path too long). Set RUNTIME_DIRECTORY" in node.output()
