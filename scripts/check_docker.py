"""Carry out docker/Dockerfile and docker/compose.yaml without a Docker engine.

    python scripts/check_docker.py [PYTHON]

The image's paths move into a temporary folder, and the master's host name becomes loopback. PYTHON
stands in for the image's Python 3.10, and the Spark of the installed pyspark for its /opt/spark.
The base image, the apt-get step, the spark user and the containers' network are not exercised.
"""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pyspark
import yaml

from sparkfastals.ops.launching.processes import running

ROOT = Path(__file__).resolve().parents[1]


def build(root: Path, python: str) -> dict[str, str]:
    """Run the COPY, RUN and ENV steps below `root`, and return the image's environment."""
    (root / "opt").mkdir()
    (root / "opt" / "spark").symlink_to(Path(pyspark.__file__).parent)
    environment = {key: value for key, value in os.environ.items() if "SPARK" not in key}
    environment |= {"SPARK_HOME": f"{root}/opt/spark", "SPARK_LOCAL_IP": "127.0.0.1"}
    text = relocate((ROOT / "docker" / "Dockerfile").read_text(), root).replace("\\\n", "")
    for step, _, rest in (line.partition(" ") for line in text.splitlines()):
        if step == "COPY":
            *sources, target = rest.split()
            Path(target if target.endswith("/") else Path(target).parent).mkdir(exist_ok=True)
            for source in (ROOT / name for name in sources):
                if source.is_dir():
                    shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
                else:
                    shutil.copy(source, target)
        elif step == "RUN" and "apt-get" not in rest:
            script = rest.replace("python3 ", '"$0" ')
            subprocess.run(["sh", "-c", script, python], check=True, stdout=subprocess.DEVNULL)
        elif step == "ENV":
            key, _, value = rest.partition("=")
            environment[key] = value.replace("${PATH}", environment["PATH"])
    return environment


def relocate(text: str, root: Path) -> str:
    return re.sub(r"(?<![\w/])/(?=opt/|tmp/)", f"{root}/", text)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        root = Path(scratch)
        image = build(root, sys.argv[1] if len(sys.argv) > 1 else sys.executable)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        text = relocate((ROOT / "docker" / "compose.yaml").read_text(), root).replace("7077", port)
        text = text.replace("//master", "//127.0.0.1").replace(
            "--host, master", "--host, 127.0.0.1"
        )
        services = yaml.safe_load(text)["services"]
        for name in ["master", *["worker"] * services["worker"]["deploy"]["replicas"]]:
            environment = image | services[name]["environment"]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            stack.enter_context(running(services[name]["command"], env=environment, **quiet))

        def job(*arguments: str) -> str:
            command = [*services["job"]["entrypoint"], *arguments]
            return subprocess.check_output(command, env=image, cwd=root, text=True)

        job("generate", "--out", "data")
        launch = ["launch", "local", "--master", f"spark://127.0.0.1:{port}"]
        fit = json.loads(job(*launch, "fit", "data/train.parquet", "--out", "model", "--json"))
        assert fit["engine"] == "spark", fit
        print(job("evaluate", "model", "data/test.parquet"))


if __name__ == "__main__":
    main()
