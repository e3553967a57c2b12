"""What the platform checks share: Debian roots, wheels and namespaces."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = CHECKOUT / "build" / "platforms"
SUITE, PYTHON = "bookworm", "3.11"


def run(*command, **options):
    """Run quietly; on a failure, end with what the command said."""
    command = [str(part) for part in command]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def check(passed, claim):
    print(f"{'ok' if passed else 'FAILED'}: {claim}", flush=True)
    if not passed:
        sys.exit(1)


@functools.cache
def update_package_lists():
    if not shutil.which("apt-get"):
        sys.exit(f"this check needs Debian {SUITE}, and root")
    run("apt-get", "update")


def install(**packages_by_program):
    missing = [name for program, name in packages_by_program.items() if not shutil.which(program)]
    if missing:
        update_package_lists()
        run("apt-get", "install", "--yes", "--no-install-recommends", *missing)


def bootstrap(name, *options):
    """A Debian root in the cache: an archive if `name` ends in .tar, else a folder."""
    target = CACHE / name
    if not target.exists():
        print(f"making {target.relative_to(CHECKOUT)}", flush=True)
        install(mmdebstrap="mmdebstrap")
        apt = Path("/etc/apt")
        patterns = ("sources.list", "sources.list.d/*.list", "sources.list.d/*.sources")
        sources = [path for pattern in patterns for path in apt.glob(pattern)]
        draft = CACHE / f"draft-{name}"
        shutil.rmtree(draft, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        run("mmdebstrap", "--mode=root", *options, SUITE, draft, *sources)
        draft.rename(target)
    return target


def pip(*arguments):
    return run(sys.executable, "-m", "pip", *arguments)


def project_wheel(folder):
    pip("wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    return next(Path(folder).glob("lightgcnet-*.whl"))


def copy_of_checkout(folder):
    """The files that a clone would have, with the changes that are not committed yet."""
    listed = run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=CHECKOUT)
    for name in listed.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    return folder


def step_apart(module, *arguments, network=False):
    """Run a module in namespaces of its own, so that no mount and no process can outlive it.

    Without `network` it has a loopback of its own, and nothing else.
    """
    command = [sys.executable, "-m", module, *arguments]
    if not network:
        install(ip="iproute2")
        command = ["--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]
    apart = ["unshare", "--pid", "--mount-proc", "--fork", "--kill-child"]
    if code := subprocess.run([*apart, *command], cwd=CHECKOUT).returncode:
        sys.exit(code)
