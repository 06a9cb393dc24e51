"""docker-compose.yml, running on an internal network under a name of its own."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from dataclasses import dataclass

from tests.support import ROOT

HERE = ROOT / "tests/compose"


def run(*command, check=True, **settings):
    settings = {"cwd": ROOT, "text": True, "capture_output": True, "timeout": 1200, **settings}
    done = subprocess.run(list(map(str, command)), **settings)
    assert done.returncode == 0 or not check, done.stdout[-2000:] + done.stderr[-6000:]
    return done


def documented(heading):
    """The commands under a heading of the manual's page on clusters."""
    section = (ROOT / "docs/clusters.md").read_text().partition(f"# {heading}\n")[2]
    block = re.search(r"```console\n(.*?)```", section, re.DOTALL)[1].replace("\\\n", "")
    return [line[2:].replace("HOST", "spark-master") for line in block.splitlines()]


def own_base_image():
    """Kept between runs, and made again when the dependencies or its script change."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe = [project["dependencies"], project["optional-dependencies"]]
    recipe.append((HERE / "base_image.sh").read_text())
    tag = f"dcoreset-test-base:{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if run("docker", "image", "inspect", tag, check=False).returncode:
        run("bash", HERE / "base_image.sh", tag, sys.executable)
    return tag


def build_image():
    """conf/Dockerfile, and on top of it what the manual's two recipes pack, in ~/job."""
    given = os.environ.get("BASE_IMAGE")
    build = ["docker", "build", "--force-rm", "--network", "default" if given else "none", "--tag"]
    base = f"BASE_IMAGE={given or own_base_image()}"
    run(*build, "dcoreset-test:plain", "--build-arg", base, "--file", "conf/Dockerfile", ".")
    steps = ["cp -r /opt/dcoreset ~/job", "cd ~/job"]
    for recipe in ("Shipping the package alone", "Shipping an environment"):
        steps += documented(recipe)[:-1]
    packing = f"FROM dcoreset-test:plain\nRUN {' && '.join(steps)}"  # each layer takes seconds
    run(*build, "dcoreset-test:packed", "-", input=packing)
    return "dcoreset-test:packed"


@dataclass
class Cluster:
    image: str
    name: str

    def command(self, *arguments):
        is_plugin = not run("docker", "compose", "version", check=False).returncode
        program = ["docker", "compose"] if is_plugin else [shutil.which("docker-compose")]
        files = ["--file", "docker-compose.yml", "--file", HERE / "override.yml"]
        return ["env", f"IMAGE={self.image}", *program, "-p", self.name, *files, *arguments]

    def compose(self, *arguments, **settings):
        return run(*self.command(*arguments), **settings)

    def containers(self, service):
        return self.compose("ps", "-q", service).stdout.split()

    def drive(self, script, **settings):
        """Run a shell script in a driver's container of its own."""
        driver = ["run", "--rm", "--no-deps", "-T", "driver"]
        return self.compose(*driver, "sh", "-ec", script, **{"input": "", **settings})


@contextmanager
def cluster():
    running = Cluster(build_image(), f"dcoreset-test-{os.getpid()}")
    try:
        running.compose("up", "--detach", "--no-build")
        yield running
    finally:
        print(running.compose("logs", "--no-color", "--tail", "30", check=False).stdout)
        running.compose("--profile", "driver", "down", "--remove-orphans", "--timeout", "1")
