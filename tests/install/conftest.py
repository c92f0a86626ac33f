"""`make test-docker` runs these, once it has made the base image."""

import os

import pytest

pytest.register_assert_rewrite("tests.install.containers")

from harness import KEDGE  # noqa: E402
from tests.install.containers import run  # noqa: E402
from tests.live.conftest import owner  # noqa: E402, F401


@pytest.fixture(scope="package")
def packages(tmp_path_factory):
    return tmp_path_factory.mktemp("packages")


@pytest.fixture(scope="package")
def image(packages):
    """The shipped image: the package, installed in a fresh Debian. Leaves it in `packages`."""
    name, base = f"kedge-test-{os.getpid()}", os.environ["KEDGE_BASE"]
    run("make", "image", f"BINARY={KEDGE}", f"BASE={base}", f"IMAGE={name}", f"DEB_DIR={packages}")
    yield name
    run("docker", "rmi", name)


@pytest.fixture(scope="package")
def equipped(image, tmp_path_factory):
    """The same with Python and systemd."""
    name, nothing = f"{image}-equipped", tmp_path_factory.mktemp("context")
    options = ["--force-rm", "--network=host", "--file=docker/Dockerfile.tests"]
    run("docker", "build", *options, f"--build-arg=BASE={image}", f"--tag={name}", nothing)
    yield name
    run("docker", "rmi", "--force", name)
